"""Lagrange spaces of any degree on a library's own cells: also tensor products, and curved."""
