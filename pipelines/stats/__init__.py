"""Statistics over the replicates of one case, on plain arrays.

Read in this order:

- `summary.py`: the mean of the replicates, with its standard error and its interval.
  `long_runs.py` adds the rules for mean times, and for runs that did not settle.
- `efficiency.py`: how well their variance is known, and the gain over plain Monte Carlo.
- `stopping_rule.py`: how many replicates a given relative error needs.
- `sensitivity.py`: the pooled sensitivities of the inputs.

It may import `rarecore` and `storage.schema`. It reads no store, and imports no other folder of
`pipelines`.
"""
