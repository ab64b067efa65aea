"""What both fits share: samples, noise, the damped step, intervals of rates and the verdict."""
