# A start, then Gauss-Newton on the data, with error bands.
# The values stand in PRESETS, in coagfrag_torch/inverse/settings.py.
defaults:
  - /preset_refined@_global_
