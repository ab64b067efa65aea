"""The fit of a whole trajectory, with the model's error inside the equation."""
