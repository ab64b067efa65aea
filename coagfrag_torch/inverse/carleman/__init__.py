"""The Carleman-Picard method, which needs no guess of f0."""
