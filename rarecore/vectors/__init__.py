"""Events on random vectors, and the methods for them."""
