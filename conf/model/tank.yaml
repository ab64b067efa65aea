# @package _global_
# A stirred tank with shear coagulation and breakage; in nm and s. A rate not given is fitted.
defaults:
  - override /kernel: zero
model:
  name: tank
  diffusion: 0.0
  drift: 0.0
# Only simulated data use the rest: 25 samples over two hours, in 36 classes from 5 to 500 um.
profile: lognormal(v, sphere(2.5e4), 1.4**3) / v
data:
  horizon: 7200.0
  samples: 24
  diameters: [5e3, 5e5, 36]
