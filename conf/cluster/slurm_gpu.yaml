# @package _global_
# One Slurm job with one GPU for each job of a sweep. Add hydra.launcher.partition=NAME if needed.
defaults:
  - override /hydra/launcher: submitit_slurm
# Not auto: a job that gets no GPU must fail, and not run on the CPU unnoticed.
device: cuda
hydra:
  launcher:
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
