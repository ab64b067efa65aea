# @package _global_
# The Carleman weight against the regularization, with v0 where the weight is not flat.
# The weight is normalised, so that lambda does not also change the balance of the two terms.
defaults:
  - override /solver: carleman
solver:
  v0: -1.0
  normalise_weight: true
noise:
  realizations: 32
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver.lam: 0.5,2,4
      solver.epsilon: 1e-7,1e-6,1e-5,1e-4
