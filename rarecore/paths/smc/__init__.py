"""The particle system (sequential Monte Carlo) on which all the particle methods for paths run.

Its terms, such as height, stage and lineage, are defined in `rarecore/paths/__init__.py`. Read in
this order:

- `system.py`: the state of the particles, and one stage.
- `base.py`: the options that the methods share, and how the last stage becomes a result.
- `plateau.py`: the check for an importance function that is flat.
- `event_samples.py` and `genealogy.py`: how sample paths are rebuilt.
- `kernels.py`: the compiled loops.

It may import the base layers and, of `paths`, the committor, events, simulation and processes. It
imports no method.
"""
