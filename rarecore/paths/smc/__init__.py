"""The particle system (sequential Monte Carlo) on which all the particle methods for paths run.

Its terms, such as height, stage and lineage, are defined in `rarecore/paths/__init__.py`. Read in
this order:

- `system.py`: the state of the particles, and one stage.
- `propagation.py`: how a stage's batches are simulated, here or on workers.
- `kept.py`: particles that stay on their workers.
- `base.py`: the options that the methods share, and how the last stage becomes a result.
- `plateau.py`: the check for an importance function that is flat.
- `tail.py`: what a stage adds to the tail curve.
- `event_samples.py` and `genealogy.py`: how sample paths are rebuilt.
- `kernels.py`: the compiled loops.

It may import the base layers and, of `paths`, the committor, events, simulation and processes. It
imports no method.
"""
