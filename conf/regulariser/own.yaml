# A function from scaled sizes to a matrix R, as in regulariser.name=file.py:Name.
name: ???
