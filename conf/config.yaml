# Every key and its default comes from the schema; `coagfrag --cfg job` prints them all.
defaults:
  - schema
  - _self_
  - kernel: sum_power
  - basis: legendre_exponential
  - solver: refined
  - weight: power
  - regulariser: h3
  - tail: null
  - data: synthetic
  - model: equation
  - cluster: null
  - experiment: null
  - override hydra/help: coagfrag
  - override hydra/job_logging: none

hydra:
  job:
    name: coagfrag
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
  # The job writes .hydra/config.yaml itself, once it knows that the folder holds no results.
  output_subdir: null
  callbacks:
    summary:
      _target_: coagfrag_torch.app.sweep.SweepSummary
