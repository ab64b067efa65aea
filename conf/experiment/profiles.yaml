# @package _global_
# The paper's four profiles, at three noise levels.
noise:
  realizations: 16
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      profile: sine,gaussian,block,beta
      noise.level: 0.01,0.05,0.1
