"""Small tools that every other folder uses.

Read in this order:

- `errors.py`: the errors that rarecore raises on purpose.
- `arrays.py`: names for the types of array, and a log-sum-exp.
- `streams.py`: the tree of random streams that makes a run reproducible bit for bit.
- `validate.py`: the checks of users' arguments.
- `clock.py`: the processor time that a run is charged for.
- `blas.py`: the limit of one thread on linear algebra, without which rounding would vary.
- `progress.py`: the line that shows a long run's progress.
- `locks.py`: a lock that can be taken from a thread that hangs.
- `textfiles.py`: reading users' text files, in whatever encoding.
- `source.py`: the digest of the package's source.

It imports nothing else of rarecore.
"""
