"""A policy: its schedule, gain, memory, network and bounds, and passes that run it quickly."""
