"""Posterior predictive checks on the animals and their histories."""
