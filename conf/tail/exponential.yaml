# @package _global_
# f(L) exp(-rate (v - L)), as printed; zero beyond any tail.cut.
solver:
  tail: exponential
