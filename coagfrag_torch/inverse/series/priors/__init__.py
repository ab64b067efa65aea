"""Priors on f0: families of hypotheses, which the evidence weighs."""
