"""The algorithms. Each is an `init` and a `step` on one problem, and knows nothing of batches."""
