# Spheres of volume v that settle at their Stokes speeds:
# c = (2 pi / 9) (3 / (4 pi))^(4/3) g (particle - fluid density) / viscosity.
coagulation: c * (cbrt(v) + cbrt(w))**2 * abs(cbrt(v)**2 - cbrt(w)**2)
fragmentation: 0
parameters: {c: 0.25}
