# Carleman-Picard with the exterior tail, acceleration and a nonnegative f0.
# The values stand in PRESETS, in coagfrag_torch/inverse/settings.py.
defaults:
  - /preset_carleman@_global_
