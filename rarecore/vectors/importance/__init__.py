"""Importance sampling in the latent space, from a proposal that is fitted to the optimal density.

With phi the standard normal density and q the proposal's, independent samples u_i of q give

    estimate = mean_i(potential(u_i) * phi(u_i) / q(u_i))

whose terms are the *weights*. The proposal is fitted to a *pilot*: an earlier, separate sample of
the optimal density. So the estimate is unbiased, and a poor fit shows as a heavy tail of weights.

Read in this order:

- `projected.py`: the method `ProjectedImportance`, whose proposal is one low-rank Gaussian.
- `proposals.py`: the proposals, and the defensive mixture that limits their weights.
- `estimator.py`: drawing and averaging the weights, and the diagnostics of their tail.
- `scrambled_draws.py`: quasi-random draws from a mixture of Gaussians.
- `pilot.py`: the ways to get a pilot. `pilot_refinement.py` corrects one that has mixed poorly.
- `subspace_refinement.py`: a better pilot and defence for a function of few directions, which
  `informed_subspace.py` finds and in which `subspace_mixture.py` fits a mixture.
- `mixture/`: the method that `auto` prefers, with a Gaussian for each region of the event.

Of `vectors`, it may import `problems`, `mcmc`, `diagnostics` and, for its pilots, `splitting`.
`projected.py` and `mixture/` share the other modules, and do not import each other.
"""
