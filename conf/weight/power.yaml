# W = exp(2 lam (v - v0)^-beta), the weight of the paper. lam, beta and v0 are in solver.
name: power
