"""Step a plant in batches."""
