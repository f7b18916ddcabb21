"""A model as a deterministic function of standard normal latent variables.

Each scalar draw of a path in one step takes one *slot*, a column of the latent variables `z`, and
is the quantile of its law at Phi(z). A method may then choose `z` from another law, and weigh it.
A draw that has no slot is made *plainly*, from an ordinary generator.

Read in this order:

- `model.py`: the interface, `find_layout` and `LatentModel`.
- `trials.py`: the small batches on which `find_layout` tries a model.
- `laws.py`: each law's quantile function, for NumPy and numba alike. It builds on `counts.py`,
  `special.py` and `tables.py`.
- `generator.py`: the generator that a NumPy function gets.
- `sites.py`: which row and slot each number of such a function's draws belongs to.
- `numpy_draws.py`: calling a NumPy function with given latent variables.
- `discovery.py`: finding its call sites, and verifying that rows do not share latent variables.
- `compiled_generator.py`: the generator that a `@compiled` step gets.
- `compiled_draws.py`: calling such a step with given latent variables.
- `compiled_heights.py`: evaluating a batch with a `@compiled` score.

It may import the base layers, `paths/simulation` and `paths/processes`.
"""
