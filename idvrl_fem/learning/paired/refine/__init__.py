"""The stage that takes long steps of the linear law, on an identified linear model."""
