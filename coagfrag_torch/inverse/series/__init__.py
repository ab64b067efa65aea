"""The fit of series on an even grid, which starts from the Carleman-Picard estimate."""
