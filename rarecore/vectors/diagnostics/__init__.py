"""What a run on a random vector reports beside its estimate. Neither module changes an estimate.

- `event_samples.py`: weighted samples of the event, and each event's share of a union's risk.
- `missed_regions.py`: a test that warns if the run has missed a likely part of the event.

Of `vectors`, it may import only `problems`.
"""
