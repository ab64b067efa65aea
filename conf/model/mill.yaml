# @package _global_
# A batch mill, or anything that only breaks; in nm and s. A rate that is not given is fitted.
defaults:
  - override /kernel: zero
model:
  name: mill
  diffusion: 0.0
  drift: 0.0
# Only simulated data use the rest: 9 samples over ten minutes, in 48 classes from 2 um to 3 mm.
profile: lognormal(v, sphere(5e5), 1.5**3) / v
data:
  horizon: 600.0
  samples: 8
  diameters: [2e3, 3e6, 48]
