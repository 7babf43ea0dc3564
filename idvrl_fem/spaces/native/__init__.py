"""Lagrange spaces of any degree on Firedrake's own cells: also tensor products, and curved."""
