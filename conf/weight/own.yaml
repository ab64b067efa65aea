# A function from scaled sizes to positive weights, as in weight.name=file.py:Name.
name: ???
