"""`PathImportance`: importance sampling of the random draws that a model's own step makes.

`paths/draws/` turns each draw into a function of a standard normal, its *slot*. A *proposal* is an
approximate committor, and a law for the slots that follows it. A *defensive* path ignores the
proposal, and looks for a rare draw that leads to the event. Read in this order:

- `method.py`: the class, and its stages.
- `sampler.py`: the weighted paths, and why their error bar holds.
- `learning.py`: the pilots, and the choice among the proposals.
- `proposal.py`: what a proposal is. The three kinds are fitted in:
  - `grid.py` and `states.py`, which choose the nodes of a `table.py`;
  - `look_ahead.py`, from a `linear_model.py`. With no horizon, it is `receding.py`.
- `tails.py` and `rare_draws.py`: the defensive law, and its adaptation.
- `exploration.py`: the first pilot, which finds the states that matter, as `visits.py` holds them.
- `transitions.py`, `design.py`, `breakpoints.py`: the quadrature of a step, for a table.
- `mixtures.py`, `histograms.py`: the laws that a table holds.
- `simulator.py`: the model, as all of these call it.
- `jump_measure.py`: the measure for a jump process, from `paths/jumps/` and `starts.py`.

It may import `paths.events` and the folders below that, and no particle method.
"""
