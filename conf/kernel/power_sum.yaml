# The paper's second family.
coagulation: c * (v**a + w**a)
fragmentation: r * (v**a + w**a)
parameters: {c: 1.0, r: 1.0, a: 0.5}
