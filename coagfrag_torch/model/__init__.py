"""The equation: coefficients, units, size grids and the collision operator."""
