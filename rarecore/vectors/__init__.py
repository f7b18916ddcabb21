"""Events and expectations on a random vector, and the methods that estimate them.

These words are used throughout:

- A *latent* point is the form in which a method holds a sample: a vector of independent standard
  normals, which `distribution.from_latent` maps to the user's inputs. Only the latent points of a
  `Density` are not normal.
- A point's *height* is its score, signed so that it rises toward the event. Every event is then
  `height >= signed_threshold`, whichever way the user wrote it. For an expectation, the height is
  the logarithm of the integrand.
- The *potential* is the function whose mean is wanted: the event's indicator, or the integrand. A
  *hit* is a point at which it is positive.
- The *optimal density* is the inputs' density times the potential, normalised. For an event it is
  the distribution of the inputs given the event. Importance sampling from it would be exact.
- *Evaluations* are calls of the user's function, counted one for each point.

A constant's comment says where its value comes from: it is *derived* from a formula or a limit of
floating point, *cited* from a paper, or *tuned*, which means that no theory fixes it.

Read in this order. Each folder may import only those in earlier entries.

1. `problems/`: what a user asks for.
2. `mcmc/`: the Markov moves. `diagnostics/`: what a run reports beside its estimate. Then
   `union_sampling.py`: ALOE's estimator, for a union that brings its own proposals.
3. `splitting/`: subset simulation and its relatives. `half_spaces/`: ALOE and directional sampling.
   `lipschitz/`: bounds from a Lipschitz constant.
4. `importance/`: importance sampling from a fitted proposal. `design_points/`: FORM, SORM and line
   sampling.
5. `surrogates/`: active learning.

It may import `util`, `jit`, `stats`, `core` and `inputs`, and never `paths`.
"""
