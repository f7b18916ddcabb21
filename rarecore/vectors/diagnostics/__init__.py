"""What a run on a random vector reports beside its estimate.

- `event_samples.py`: weighted samples of the event, and each event's share of a union's risk.
- `missed_regions.py`: a test that warns if the run has missed a likely part of the event.
- `failed_calls.py`: the probability with failed calls counted each way, for any method.
  `failing_region.py` estimates the probability that a call fails.
- `sensitivity/`: how the probability depends on each input.

Of `vectors`, it may import only `problems`.
"""
