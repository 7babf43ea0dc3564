"""Policies, updates and the trainer. They know only the `Simulator` protocol."""
