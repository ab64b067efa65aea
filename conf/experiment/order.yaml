# @package _global_
# The error of Carleman-Picard against N.
defaults:
  - override /solver: carleman
noise:
  realizations: 32
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      basis.order: 10,15,20,25,30,35,40
