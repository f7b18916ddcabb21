"""The transform x = F^-1(Phi(u)) from a standard normal u to a marginal distribution F.

Computed as written, it is infinite beyond u = 8.3, where Phi(u) rounds to 1. Rare events lie that
far out, so everything here works with the smaller tail, and with its logarithm.

Read in this order:

- `distribution.py`: `Univariate`, one interface for all distributions.
- `from_scipy.py`: how SciPy's two kinds of distribution are read into it.
- `check.py`: the comparison of a distribution's quantiles, tails and density, which finds the one
  to rely on.
- `probes.py`: the quick part of that comparison, which is all that most distributions need.
- `marginals.py`: the choice of a transform for each input.
- `closed_forms.py`: the transforms of the common families, as formulas.
- `tables.py`: the transforms of all others, as look-up tables.
- `quantiles.py`: the accurate tail quantiles from which those tables are made.
- `bisection.py`: quantiles from a tail probability alone, which may have atoms.
- `integral.py`, `half_line.py` and `panels.py`: tails and quantiles from a density alone.
- `masses.py`: the atoms of a discrete distribution.

It may import only `util`.
"""
