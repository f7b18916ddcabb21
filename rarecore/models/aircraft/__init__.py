"""Aircraft that deviate from their flight plans (Jacquemart 2014, chapter 8).

Read in this order:

- `separation.py`, `conflict.py` and `collision.py`: the three models.
  `zones.py` has the zones that a pair may enter, and `geometry.py` the vectors and segments.
- `plan.py`: reading a flight plan. `plan_file.py` and `timestamps.py` read its cells, and
  `reports.py` holds them as numbers. `identities.py`, `units.py`, `cleaning.py` and `gaps.py` check
  and clean those, within the limits of `kinematics.py`.
- `traffic.py`: the planned tracks, and the distribution of the position errors.
  `relative_track.py` has one track as seen from another.
- `encounters.py`: which pairs must be simulated, and when.
- `tables.py`: those encounters as arrays, which the compiled step of `motion.py` reads.
  `slots.py` places the aircraft in the state.
- `importance.py`: the importance function, which looks at the times that `prospects.py` chooses.
- `pairs.py`: the pairs that share a risk. `first_pair.py` finds the one that has lost separation.
- For collisions, `navigation.py` has the errors, and `stretches.py` the pairs' straight legs.
  `swept_volumes.py` samples the errors that lead to one, with the tilts of `saddle_points.py`.

It may import `models/paths`, and what every model may.
"""
