"""Active learning of a Gaussian process that stands in for a costly score."""
