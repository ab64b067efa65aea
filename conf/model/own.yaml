# @package _global_
# A process of your own: model.name=FILE.py:Class or module:Class. Its settings go in model.options.
defaults:
  - override /kernel: zero
model:
  name: ???
  diffusion: 0.0
  drift: 0.0
