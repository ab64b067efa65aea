# The squares of each mode and of its first three derivatives, as in the paper.
name: h3
