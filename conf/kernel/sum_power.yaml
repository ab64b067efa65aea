# The paper's first family; a = 1 gives the K = V = v + w of its experiments.
coagulation: c * (v + w)**a
fragmentation: r * (v + w)**a
parameters: {c: 1.0, r: 1.0, a: 1.0}
