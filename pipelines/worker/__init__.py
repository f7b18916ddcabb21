"""What runs on a worker, or in the driver when a study has no workers.

Read in this order:

- `work.py`: a case, a job of its replicates, and their outcomes. `jobs.py` runs them.
- `model.py`: a study's model, in a form that any process can build. `user_method.py` does the same
  for a user's own method, and `user_code.py` carries the source of both. `data_file.py` carries a
  file that an argument names, and `tracebacks.py` words the errors of the user's code.
- `imports.py`: a fresh import of the user's code for each study, and for each point if
  `module_state.py` finds that the builder sets globals. `installed.py` finds the code on the path.
- `expected_files.py`: compares the files that the code reads with the driver's.
- `journal.py`: how a run reaches the store's journal, through the driver.
- `heartbeat.py`: how a run shows progress, and learns that it is cancelled.
- `watchdog.py`: abandons a run that hangs, in its thread from `model_thread.py`.
- `isolation.py`: the subprocess for a case that may hang or kill its worker. `child.py` runs in it,
  and `processes.py` ends it.
- `baseline_cost.py`: the cost of a path of plain Monte Carlo, for comparison.
- `versions.py`: the check that every process has the same rarecore.

It may import `rarecore`, and no other folder of `pipelines`. It never imports `storage`, which a
user's own `storage.py` may hide on a worker. Nothing in it uses Dask.
"""
