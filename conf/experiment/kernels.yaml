# @package _global_
# Every kernel preset that needs no file.
noise:
  realizations: 8
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      kernel: glob(*,exclude=table)
