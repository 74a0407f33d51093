"""Linear algebra on small matrices, where the overhead of NumPy would outweigh the work."""
