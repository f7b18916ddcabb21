"""Importance sampling from a mixture with a Gaussian for each region of an event."""
