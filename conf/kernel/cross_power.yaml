# The paper's fifth family.
coagulation: c * (v**a * w**b + w**a * v**b)
fragmentation: r * (v**a * w**b + w**a * v**b)
parameters: {c: 1.0, r: 1.0, a: 0.5, b: 0.25}
