"""Certain bounds on a probability, from a Lipschitz constant and few calls."""
