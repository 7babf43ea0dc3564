"""Measure a controller on fresh rollouts, beside baselines, and give the verdict."""
