"""Several runs of one apparatus: their shared rates, and the prediction of a further run."""
