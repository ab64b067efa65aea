# Polymers that link at any site. It gels at t = 1 / (c times the second moment of f).
coagulation: c * v * w
fragmentation: 0
parameters: {c: 0.5}
