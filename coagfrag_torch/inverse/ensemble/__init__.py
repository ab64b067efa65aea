"""Many realizations: batches, chunks and the memory that they take."""
