"""A problem and a space make a batched simulator: factor once, step all rollouts together."""
