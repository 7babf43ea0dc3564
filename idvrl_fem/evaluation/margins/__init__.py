"""A regulator's loop about its operating points: linear models, margins and step responses."""
