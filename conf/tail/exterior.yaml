# @package _global_
# Beyond L, f solves the forward problem.
solver:
  tail: exterior
