"""What the public functions share: plants, training set-ups, the training loop and its end."""
