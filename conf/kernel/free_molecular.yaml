# Brownian coagulation of spheres of volume v, free-molecular regime:
# c = (3 / (4 pi))^(1/6) sqrt(6 k T / particle density).
coagulation: c * (cbrt(v) + cbrt(w))**2 * sqrt(1/v + 1/w)
fragmentation: 0
parameters: {c: 0.25}
