"""Results on their way into a store, and out of it.

A *cell* is an index into a store: that of the method, then of the value on each axis of the sweep,
and for a run that of its replicate. Read in this order:

- `provenance.py`: what a store records about its study, and whether a study may continue it.
- `placement.py`: the cell of each of a plan's cases, in a store that may hold others.
- `recorder.py`: writes the outcomes as they arrive. `records.py` turns each into what a store
  holds, and `single.py` gives that form to a result of `rarecore.estimate`.
- `store_summary.py`: keeps the summary up to date. `failed_calls.py` widens its intervals.
- `journal.py`: keeps a simulator's calls as they finish, and gives them back to a resumed run.
- `rows.py`: a store's summary and failures as plain rows. `text.py` formats them.
  `event_rates.py` combines the rates that long runs give, and `rankings.py` the values that go by
  name: shares and sensitivities. `limit.py` holds each case against the study's limit.

It may import `worker`, `stats`, `study` and the package `storage`, and never `cluster`.
"""
