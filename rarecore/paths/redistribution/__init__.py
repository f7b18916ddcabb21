"""Particle methods that select at fixed times, where splitting selects at levels.

The terms, such as height, potential and pilot, are defined in `rarecore/paths/__init__.py`, and
`smc/system.py` runs each stage. Read in this order:

- `schedule.py`: the times at which both methods select.
- `weighted.py`: `WeightedRedistribution`, whose potential is exp(alpha * importance).
- `alpha_search.py`: how its pilots choose alpha.
- `learned.py`: `LearnedRedistribution`, whose potential is a committor that a pilot has estimated.
- `stratified_pilot.py` and `curves.py`: that pilot, and the committor that is fitted to it.
- `late_leaps.py`: how that potential is made flatter where paths leap to the event.
- `unseen_leaps.py`: how its error bar counts the leaps that a run did not make.

It may import the base layers, and all of `paths` but `splitting` and `importance`.
"""
