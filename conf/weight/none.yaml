# W = 1: quasi-reversibility.
name: none
