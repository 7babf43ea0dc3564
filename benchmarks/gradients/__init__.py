"""The race against a policy that is trained by gradients through a JAX model."""
