# Plain Legendre polynomials on (0, T).
name: legendre
