# @package _global_
# The baseline: Gauss-Newton with Tikhonov's penalty, from solver.initial_guess.
# A test holds these values to those of Solver.named("tikhonov").
solver:
  method: tikhonov
  refine: false
  initial_guess: 0.0
  tolerance: 0.001
  max_iterations: 30
