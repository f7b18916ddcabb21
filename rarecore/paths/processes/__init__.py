"""The Markov processes whose paths are simulated.

Read in this order:

- `base.py`: `Process`, the protocol that every process follows.
- `markov.py`: `MarkovChain` and `Diffusion`, with their steps in NumPy.
- `numba_steps.py`: the same steps for one particle, compiled by numba.

It may import the base layers only.
"""
