# Chebyshev polynomials on (0, T), orthonormal under the weight (1 - x^2)^-1/2.
name: chebyshev
