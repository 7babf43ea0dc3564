"""The first stage: long steps on an identified linear model."""
