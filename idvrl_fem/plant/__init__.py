"""A plant: the discrete system and nothing else. It knows no equation, mesh or element."""
