# Rates that do not depend on size.
coagulation: c
fragmentation: r
parameters: {c: 1.0, r: 1.0}
