"""The inverse problem: from boundary observations to the initial density."""
