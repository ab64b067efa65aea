task: reconstruct
profile: sine
seed: 0
device: auto
threads: null
model:
  drift: 1.0
  diffusion: 1.0
  length: 2.0
kernel:
  coagulation: c * (v + w)**a
  fragmentation: r * (v + w)**a
  loss: conservative
  parameters:
    c: 1.0
    r: 1.0
    a: 1.0
data:
  source: file
  path: gaussian.csv
  truth: null
  drop_spikes: true
  horizon: 0.5
  samples: 300
  irregular: false
  decimal: auto
  encoding: null
  sheet: null
  columns:
    t: null
    phi_L: null
    psi_0: null
    psi_L: null
    phi_0: null
    phi_L_std: null
    psi_0_std: null
    psi_L_std: null
    v: null
    f0: null
    v_lower: null
    v_upper: null
    count: null
    Dp: null
    dNdlogDp: null
    b: null
    w: null
    rate: null
noise:
  level: 0.05
  additive: 0.0
  realizations: 3
basis:
  name: legendre_exponential
  order: 12
solver:
  refine: true
  nodes: 25
  lam: 2.0
  beta: 10.0
  v0: -2.0
  epsilon: 2.0e-06
  boundary: constraint
  tail: exterior
  quadrature: 1.0
  minimizer: auto
  acceleration: true
  nonnegative: true
  bound: 5.0
  initial_guess: 0.0
  stop: tolerance
  tolerance: 1.0e-07
  max_iterations: 300
  gradient_tolerance: 1.0e-05
  check_every_step: false
  refinement:
    prior: auto
    correlation_length: null
    amplitude: null
    jumps: null
    relative_noise: null
    absolute_noise: null
    model_error: true
    max_iterations: 30
ensemble:
  chunk: 2
  parts: 1
  part: 0
  resume: null
forecast:
  times: null
study:
  quick: false
  only: null
