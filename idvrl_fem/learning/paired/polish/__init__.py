"""The stage that takes short steps of the whole policy, on sampled policy gradients."""
