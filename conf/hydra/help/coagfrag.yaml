defaults:
  - default

app_name: coagfrag
template: |
  coagfrag: recover the size distribution and the rates of particles that merge,
  break and grow, from a partial record.

  == Examples ==
    coagfrag task=inspect data.path=smps.txt           see what a file holds
    coagfrag model=chamber data=file data.path=example:chamber 'data.times=[3600,null]'
    coagfrag model=mill data=file data.path=example:mill forecast.d50=100um
    coagfrag task=calibrate model=mill data=file data.path=example:runs
    coagfrag profile=gaussian                          simulate series, then recover f0
    coagfrag data=file data.path=run7.csv model.length=5 model.diffusion=0.8
    coagfrag data=file data.path=run7.csv 'unknown=[c,diffusion]'   fit rates too
    coagfrag kernel.coagulation="'0.2*(1+v*w)'" kernel.fragmentation=0
    coagfrag solver=carleman noise.realizations=10000  an ensemble of noise draws
    coagfrag solver=carleman 'profile=[sine,beta]' pool=false   unrelated rows
    coagfrag -m profile=sine,block noise.level=0.05,0.1   a sweep
    tensorboard --logdir outputs

  == Main settings ==
    task=      reconstruct, calibrate, inspect, check, simulate, plan, circuit,
               setting_for, verify, reproduce, benchmark
    model=     equation; or chamber, mill or tank, whose rates are fitted
    solver=    refined (with error bands), carleman (fast), paper (as printed)
               or tikhonov (a baseline)
    data=      synthetic, paper (the paper's scheme) or file (with data.path=)
    profile=   sine, gaussian, block, beta, a formula in v, a table file or FILE.py:name
    device=    auto, cpu or cuda
    Kernels and model.drift take a number, a formula, a table file or FILE.py:name.

  == Config groups ==
  $APP_CONFIG_GROUPS
  == All settings (change any with key=value) ==
  $CONFIG
  Results go under outputs/; open report.html first. For Hydra's own flags, see --hydra-help.
