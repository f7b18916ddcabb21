"""Mean hitting times and long-run shares, and the methods that estimate them.

A long run is cut into *cycles* at its visits to *home*, a set of ordinary states. The part of a
cycle until it is at home again, or in the event, is an *excursion*. Read in this order:

- `problems.py`: the two questions. `user_home.py` calls a user's `home`, and `ageing.py` finds
  whether a model changes with time.
- `walker.py`, `plain.py`: plain steps of any process, and what is counted along them.
- `settling.py`: the pilot that finds the burn-in, and fits the home of `home.py`.
- `slow_parts.py`, `other_wells.py`, `absorbing.py`: the searches for states in which the pilot's
  paths would stay. `wide_draws.py` makes the rare steps that lead there.
- `direct_time.py`, `direct_share.py`: plain Monte Carlo.
- `cycles.py`: the method for a rare event, whose batches are in `replicas.py`.
- `excursions.py`: what that asks of a sampler. `steered.py` has the one for chains and diffusions.
  `jump_excursions.py` has the one for jump processes.
- `regeneration.py`: the method for a jump process whose home is one state. It has its pilot in
  `regeneration_pilot.py`, its means in `jump_goals.py`, and an exact solver in `elimination.py`.
- `results.py`: the error bars, and the table "cycles".

It may import `paths` and the base layers.
"""
