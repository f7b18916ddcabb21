"""The problems on a random vector: what a user asks for, and how a method sees it.

Read in this order:

- `base.py`: `VectorProblem`, the interface that the methods use: heights, potentials and costs.
- `events.py`: a score that reaches a threshold, and a union of such events.
- `half_spaces.py`: a union of linear events, whose geometry some methods use.
- `sampled_union.py`: a union whose model brings a proposal for each of its events.
- `structures.py`: the cut sets of a system, and its height given its parts' margins.
- `system_event.py`: the failure of a system of parts.
- `scaling.py`: the pilot that puts those parts on one scale.
- `system_shares.py`: how the system's failures divide among its parts and cut sets.
- `expectation.py`: the mean of a function.
- `score_band.py`: the derived event through which importance sampling treats a quantile or a band.
- `calls.py`: how a problem's calls go to a run's map, or to an earlier run's values.
- `trials.py`: the points on which `core/independence` checks the user's functions.

It imports nothing else of `vectors`.
"""
