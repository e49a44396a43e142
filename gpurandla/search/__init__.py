"""The search for a subspace that captures a matrix, which all iterative low-rank methods share."""
