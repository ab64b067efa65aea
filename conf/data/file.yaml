# Measurements from data.path: one file, or a list of replicates. No noise is added by default.
source: file
