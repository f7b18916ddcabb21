"""Active learning of a Gaussian process that stands in for a costly score.

Read in this order:

- `method.py`: the class `ActiveLearning`, which calls the model and gives the result.
- `planning.py`: what the next calls are for, and when the run ends.
- `surrogate.py`, `gaussian_process.py` and `warping.py`: the surrogate.
- `population.py`: the weighted points on which it is integrated.
- `design.py`: where the calls go. `correction.py`: the unbiased estimate and its error.

The tuned constants of this folder are checked together by benchmarks/active_learning.py.
"""
