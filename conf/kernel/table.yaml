# Rates from a table v, w, rate: set kernel.coagulation=FILE, and kernel.fragmentation too if any.
coagulation: null
fragmentation: 0
