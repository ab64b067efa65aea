# Psi_n(t) = e^t P_n(t), orthonormal under the weight e^(-2t): the basis of the paper.
name: legendre_exponential
