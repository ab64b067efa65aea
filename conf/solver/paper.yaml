# Algorithm 1 with its printed parameters and tail closure.
# The values stand in PRESETS, in coagfrag_torch/inverse/settings.py.
defaults:
  - /preset_paper@_global_
