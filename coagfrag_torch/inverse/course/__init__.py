"""The fit of a whole course in time, with the model's error inside the equation."""
