"""`auto`: the method that chooses among the others, and runs one to a given precision.

It works in two phases. *Trials* are small runs of candidate methods, which compare them, tune them
and size what follows. *Production runs* are fresh runs of the winner, which give the estimate; if
there is none, the best trial is itself the result. Either is a *sub-run*: one run of another method
inside `auto`'s own. The *budget* is the number of evaluations that they may take together.

Read in this order:

- `method.py`: the class `Auto`, and its loop over sub-runs. `state.py`: where that stands.
- `subruns.py`: one sub-run, what it costs, and when its error bar is reliable.
- `few_calls.py`: the run that replaces the trials when calls are few or costly.
- `choice.py`, `path_choice.py`, `long_run_choice.py`: which trials are run, as decision tables.
- `context.py`: how large they are, and which of them wins.
- `leaps.py`: the search for what a particle method cannot see.
- `production.py`: how large the production runs are, and how their results are pooled.
- `conclusion.py`: the result, and its warnings.
- `time_step.py`: the runs that follow on a diffusion, to find the bias of its time step.
- `other_step.py`: the same problem at another time step, for those runs.

It may import every method. Within rarecore, only the driver and the catalog import it.
"""
