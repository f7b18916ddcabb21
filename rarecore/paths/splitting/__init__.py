"""Multilevel splitting on paths: copy the particles that reach each of a sequence of levels.

The terms, such as height, stage and pilot, are defined in `rarecore/paths/__init__.py`, and
`smc/system.py` runs each stage. Read in this order:

- `fixed.py`: `Splitting`, at levels that the user gives.
- `adaptive.py`: `AdaptiveSplitting`, whose pilots choose the levels.
- `weighted.py`: `WeightedSplitting`, which gives some survivors more copies than others.
- `quantile.py`: the search for a quantile, by the stages of the last two.

It may import the base layers, and all of `paths` but `redistribution` and `importance`.
"""
