"""Active learning of a Gaussian process that stands in for a costly score.

Read in this order:

- `method.py`: the class `ActiveLearning`, which calls the model and gives the result.
- `planning.py`: what the next calls are for, and when the run ends.
- `surrogate.py`: the surrogate of an event, with a `gaussian_process.py` for each of `scores.py`.
- `kernels.py`, `warping.py` and `likelihood.py`: that process's prior, and its fit.
- `population.py`: the weighted points on which it is integrated.
- `design.py` and `probing.py`: where the calls go.
- `correction.py`: the unbiased estimate and its error.

The tuned constants of this folder are checked together by benchmarks/active_learning.py.
"""
