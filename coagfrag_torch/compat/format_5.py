"""What release 0.5.0 stored, in the terms of format 6."""

SOLVER_OF_FORMAT_5 = {"normalise_weight": False, "regulariser": "h3"}
"""Settings that did not exist then, at the values that its solver had."""
