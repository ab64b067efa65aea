"""What exists only for earlier releases: their names, and their stored formats."""
