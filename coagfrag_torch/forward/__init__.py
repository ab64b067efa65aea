"""The direct problem: from an initial density to its evolution."""
