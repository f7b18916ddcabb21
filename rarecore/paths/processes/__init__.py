"""The Markov processes whose paths are simulated.

Read in this order:

- `base.py`: `Process`, the protocol that every process follows, and `SteppedProcess`.
- `markov.py`: `MarkovChain` and `Diffusion`, with their steps in NumPy.
- `numba_steps.py`: the same steps for one particle, compiled by numba.
- `numba_values.py`: how compiled code reads whatever type a user's function returns.
- `jump.py`: `JumpProcess`, whose time is continuous.
- `direct_method.py`: its jumps, for one particle and for a batch.

It may import the base layers only.
"""
