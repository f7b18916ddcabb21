"""Importance sampling from a mixture with one Gaussian for each region of the optimal density.

A *region* is a part of the latent space that carries some of the answer, such as one failure mode.
Its *mass* is how much it carries, and a *cluster* is the weighted points that stand for it. `auto`
uses the method in three phases, of which only the last enters the estimate:

1. *Initialisation*: subset simulation or tempering finds first points, which are clustered. A *mode
   search* then looks for regions to which the score does not lead.
2. *Adaptation*: each cross-entropy round samples the mixture, and refits it to those samples. A
   mode search checks the best mixture before it is accepted.
3. *Sampling*: fresh samples of that mixture give the estimate.

So the heuristics of this folder affect the variance and the warnings, and cause no bias. Most of
its constants are tuned. After a change to one, rerun `benchmarks/auto.py vectors calls` for the
cost on problems with known answers, and `benchmarks/calibration.py auto` for the coverage. Those
check the constants together; no benchmark checks one alone.

Read in this order:

- `method.py`: the class `MixtureImportance`, which passes through the phases.
- `initialise.py`: the first points. `regions.py` turns them into the clusters of `clusters.py`, and
  adds those that `mode_search.py` and its `search_chains.py` find.
- `gaussians.py`: the mixture that is fitted to the clusters.
- `adaptation.py`: the second phase. A round samples a `fit.py` by `cross_entropy.py`, and
  `round_result.py` judges it.
- `slopes.py`: the direction in which a cluster's region ends, from a round's heights.
- `cut_set_clusters.py`: how both phases cluster a system, one cut set at a time.
- `lost_cut_sets.py`: the search for the cut sets that the first phase's splitting did not reach.

It may import the modules of `importance` other than `projected.py`, and whatever those may.
"""
