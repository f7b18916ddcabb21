"""Certain bounds on a probability, from a Lipschitz constant and few calls of the score.

The box of the inputs is cut into ever smaller *cells*, and the score is called at their centres. A
cell's *mass* is the probability that the inputs fall in it.

Read in this order:

- `bounds.py`: the method `LipschitzBounds`, which chooses the cells to call and labels them.
- `tree.py`: the cells and their geometry.
- `masses.py`: the cells' masses, which are exact for independent inputs.
- `metropolis.py`: for a `Density`, the estimate of each cell's probability within its parent.
- `layers.py`: the masses that those estimates give, and their errors.
- `constant_check.py`: the check that no two calls contradict the constant.

It may import the base layers, `inputs` and `vectors.problems`.
"""
