"""Importance sampling in high dimension, with a covariance fitted in few directions."""
