# @package _global_
# Accurate simulated data of `profile`.
data:
  source: synthetic
noise:
  level: 0.05
