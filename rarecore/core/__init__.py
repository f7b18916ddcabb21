"""The interfaces that problems, methods and the driver share.

Read in this order:

- `problem.py`: what every problem offers, and what every event adds.
- `targets.py`: what can be asked of an event besides its probability.
- `method.py`: what a method must define.
- `run.py`: what a method is given for one run. `keeping.py`: outputs that stay on workers.
- `result.py`: what it returns.
- `user_functions.py`: the checks on any function that a user gives.
- `evaluator.py`: the calls of a user's function of random vectors.
- `independence/`: the check that a function's rows are independent of each other.
- `checkpoints.py`: how a run's state is saved between stages.
- `journal/`: how the calls of a simulator are kept and reused.
- `file_reads.py`: the files that a user's code reads.

It may import `util`, `jit` and `stats`.
"""
