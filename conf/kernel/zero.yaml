# No collisions: drift and diffusion alone.
coagulation: 0
fragmentation: 0
