# @package _global_
# An aerosol chamber, in nm, s and cm^3. A rate that is not given is fitted.
defaults:
  - override /kernel: zero
model:
  name: chamber
  diffusion: 0.0
  drift: 0.0
# Only simulated data use the rest: 49 scans over four hours, of 64 sizes.
profile: 2e5 * lognormal(v, sphere(90), 1.7**3)
data:
  horizon: 14400.0
  samples: 48
  diameters: [13, 800, 64]
