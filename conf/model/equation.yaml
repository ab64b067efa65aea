# The general equation: kernel.*, and model.length, drift, diffusion, sink, source and growth.
name: equation
