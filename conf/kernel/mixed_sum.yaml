# The paper's third family.
coagulation: c * (v + w)**a * (v**b + w**b)
fragmentation: r * (v + w)**a * (v**b + w**b)
parameters: {c: 1.0, r: 1.0, a: 0.5, b: 0.25}
