"""From a fit to a decision: a setting, the next sample, and a mill in a circuit."""
