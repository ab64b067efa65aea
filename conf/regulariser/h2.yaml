# The squares of each mode and of its first two derivatives.
name: h2
