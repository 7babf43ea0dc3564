"""Function spaces. This is the only package that imports Firedrake or scikit-fem."""
