"""Numerical experiments behind the tasks verify, reproduce and benchmark."""
