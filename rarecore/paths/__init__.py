"""Events on the paths of a Markov process, and the particle methods that estimate them."""
