"""The spaces in which f0 is sought: its nodes, its moments and the form of its band."""
