# @package _global_
# Algorithm 1 with its printed parameters and tail closure.
# A test holds these values to those of Solver.named("paper").
solver:
  refine: false
  nodes: 49
  lam: 2.0
  beta: 10.0
  v0: -2.0
  epsilon: 3.162277660168379e-07
  boundary: constraint
  tail: exponential
  quadrature: 2.0
  minimizer: auto
  acceleration: false
  nonnegative: false
  bound: 5.0
  initial_guess: 0.0
  stop: count
  tolerance: 0.01
  max_iterations: 9
  gradient_tolerance: 1.0e-05
  check_every_step: false
  smooth: false
  window: 1.0
  linearise: false
basis:
  order: 20
