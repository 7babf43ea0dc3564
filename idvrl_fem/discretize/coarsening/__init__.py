"""A coarser mesh that stands in for a large one, and noise that couples the two."""
