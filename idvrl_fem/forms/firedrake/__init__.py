"""Firedrake as a `Library`."""
