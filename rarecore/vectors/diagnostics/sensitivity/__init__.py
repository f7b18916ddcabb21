"""How the probability of an event depends on each input, from a run's weighted hits.

- `table.py` asks a run to keep its hits, and turns them into the table "sensitivity".
- `derivatives.py` gives `shift` and `stretch`, by the likelihood-ratio estimator.
- `axes.py` finds how a change of an input moves the latent normals.
- `ends.py` adds what comes from an end of the support, and `reordering.py` serves it for copulas.
- `narrow_windows.py` adds the part of that which is too improbable for the hits to meet.
- `first_order.py` gives the Sobol indices.
- `marginals.py` and `sampled_marginals.py` give each input's mean and distribution function.
- `errors.py` gives weighted means, with errors from the hits' independent ancestors.
"""
