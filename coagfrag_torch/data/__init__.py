"""Observations, noise, profiles, and the tables that hold them."""
