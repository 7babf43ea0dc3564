"""The default learner, which explores with its own noise in paired rollouts."""
