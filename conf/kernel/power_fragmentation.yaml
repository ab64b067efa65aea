# Size v breaks at the rate r v^a, into two pieces of uniformly random size.
coagulation: 0
fragmentation: r * (v + w)**(a - 1)
parameters: {r: 1.0, a: 1.5}
