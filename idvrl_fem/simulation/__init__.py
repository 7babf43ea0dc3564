"""Step a plant in batches, and find its exact optima."""
