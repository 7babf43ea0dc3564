"""What the public functions share: plants, grounds, the training loop and its end."""
