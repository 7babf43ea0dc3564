"""The paper's learner. `algorithm.py` is its Algorithm 1 as printed."""
