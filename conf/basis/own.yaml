# Functions of time, as in basis.name=file.py:Name. docs/research.md shows how to write them.
name: ???
