"""The second stage: short steps along the sampled policy gradient."""
