"""The laws of random vectors, each as a map from a latent space that methods can move in."""
