# A function from the scaled distance v - L to f(v) / f(L), as in tail.name=file.py:Name.
name: ???
