"""Find a problem's unknown parameters from logged experiments."""
