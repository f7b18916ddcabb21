"""How the probability of an event depends on each input, from a run's weighted hits.

table.py        Asks a run to keep its hits, and turns them into the table "sensitivity"
derivatives.py  `shift` and `stretch`, by the likelihood-ratio estimator
axes.py         How a change of an input moves the latent normals
ends.py         The part of a derivative that comes from an end of the support
first_order.py  The Sobol indices
marginals.py    Each input's own law: its mean, and its distribution function
errors.py       Weighted means, with errors from the hits' independent ancestors
"""
