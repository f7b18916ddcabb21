"""The transform x = F^-1(Phi(u)) from a standard normal u to a marginal distribution F.

Computed as written, it is infinite beyond u = 8.3, where Phi(u) rounds to 1. Rare events lie that
far out, so everything here works with the smaller tail, and with its logarithm.

Read in this order:

- `distribution.py`: `Univariate`, one interface for SciPy's two kinds of distribution.
- `marginals.py`: the choice of a transform for each input.
- `closed_forms.py`: the transforms of the common families, as formulas.
- `tables.py`: the transforms of all others, as look-up tables.
- `quantiles.py`: the accurate tail quantiles from which those tables are made.

It may import only `util`.
"""
