# Spheres of volume v in laminar shear: c = shear rate / pi.
coagulation: c * (cbrt(v) + cbrt(w))**3
fragmentation: 0
parameters: {c: 0.25}
