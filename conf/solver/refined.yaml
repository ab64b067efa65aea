# @package _global_
# A start, then Gauss-Newton on the data, with error bands.
# A test holds these values to those of Solver.named("refined").
solver:
  refine: true
  nodes: 49
  lam: 2.0
  beta: 10.0
  v0: -2.0
  epsilon: 2.0e-06
  boundary: constraint
  tail: exterior
  quadrature: 1.0
  minimizer: auto
  acceleration: true
  nonnegative: true
  bound: 5.0
  initial_guess: 0.0
  stop: tolerance
  tolerance: 1.0e-07
  max_iterations: 300
  gradient_tolerance: 1.0e-05
  check_every_step: false
  smooth: true
  window: auto
  linearise: auto
basis:
  order: 24
