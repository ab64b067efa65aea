# @package _global_
# Data of `profile` by the paper's scheme, grid and fragmentation loss.
data:
  source: paper
kernel:
  loss: printed
noise:
  level: 0.05
