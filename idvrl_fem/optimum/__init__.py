"""The exact optima of a linear plant. They share no code with the learner, whose tests use them."""
