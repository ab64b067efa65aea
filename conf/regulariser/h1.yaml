# The squares of each mode and of its slope.
name: h1
