"""The check that a row's result depends on that row alone, and on no randomness but rarecore's.

Every error bar assumes both, and nothing in a run shows it if they fail. So each of a user's
functions is tried once, before the first run on its problem. What makes the estimate wrong raises
`ModelError`. What may be meant, such as noise that is fresh in each row, gives a `Caution`.

Read in this order:

- `subject.py`: a function under test, the messages, and how large a difference matters.
- `check.py`: the check itself, for a function of batches.
- `simulators.py`: the same for a function of one point, in very few calls.
- `draws.py`: its statistical part, for functions whose values are random.
- `seeds.py`: how a function shows that it seeds a generator, or draws from a global one.
"""
