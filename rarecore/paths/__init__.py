"""Events on the paths of a Markov process, and the methods that estimate them.

To understand a method, read the terms below, then `smc/system.py`, then the method's own file, such
as `splitting/adaptive.py`. The folders, from the top down:

- `splitting/`, `redistribution/`: the methods, which select particles at levels or at fixed times.
- `importance/`: the method that steers a model's own draws.
- `smc/`: the particle system on which splitting and redistribution run.
- `jumps/`: importance sampling of a jump process, by its known rates.
- `committor/`: tables of the best importance function.
- `events/`: `HittingEvent` and `TerminalEvent`, the problems that users state.
- `draws/`: a model as a function of standard normals, by a generator that stands in for NumPy's.
- `simulation/`: the particles, and the code that moves them.
- `processes/`: `MarkovChain`, `Diffusion` and `JumpProcess`.

Each may import the base layers (`util`, `jit`, `stats`, `core`), and says which of those below it.
None imports `vectors` or `inputs`.

These terms are used throughout:

- A *particle* is a path in progress. It is *alive* until it *hits* the event, or *dies* at the
  horizon or by the event's `stop`.
- The *score* is the user's function that defines the event, by reaching the *threshold*. A path's
  *outcome* is the furthest score that it reaches or, for a terminal event, its last score.
- The *importance function* (or reaction coordinate) measures progress toward the event. It is the
  score, unless the model or the method supplies a better one. The best is the *committor*: the
  probability of the event, given the present state and time.
- A particle's *height* is the value of its importance function, signed so that it rises toward the
  event. It is +inf after a hit and -inf after death. A *level* is a height that particles have to
  reach, and a particle's *peak* is its greatest height during one propagation.
- A *stage* is one *propagation*, which simulates all particles further, followed by a *selection*,
  which resamples them in proportion to their weights times a *potential* that the method chooses.
  The *survivors* of a stage are the particles that are alive or have hit.
- A *lineage* is the set of the descendants of one initial particle, which is their *ancestor*.
- A *pilot* is a simulation that only tunes a method. It adds to the cost, but not the estimate.
- An *evaluation*, the unit of cost, is one step of one particle. A jump process's step is one
  wait, which ends in a jump unless the horizon or the end of a stage comes first.
- The *tail curve* is the probability that the outcome reaches a value, as a function of that value.

"Jacquemart (2014)" is D. Jacquemart's thesis, "Contributions to multilevel splitting for rare
events, and applications to air traffic", Université de Rennes 1.
"""
