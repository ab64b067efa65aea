# Brownian coagulation of spheres of volume v, continuum regime: c = 2 k T / (3 viscosity).
coagulation: c * (cbrt(v) + cbrt(w)) * (1/cbrt(v) + 1/cbrt(w))
fragmentation: 0
parameters: {c: 0.5}
