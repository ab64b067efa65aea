"""The fit of f0, and of any unknown rates, to the samples themselves."""
