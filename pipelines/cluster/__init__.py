"""Run a study's replicates on a Dask cluster, or in this process.

The *driver* is the process that runs the study. It spreads the work in one of two ways, which give
the same numbers. Either a worker runs whole replicates, or the driver runs a replicate's loop over
stages and sends only the batches of each stage to the workers.

Read in this order:

- `start.py`: start a cluster, or connect to one.
- `dispatcher.py`: keep the workers supplied with jobs, and collect their outcomes.
- `backlog.py`: the replicates that wait, and how many go into one task. `placing.py`: where to.
- `executors.py`: the two places where a job can run. `bundles.py`: the task of whole replicates.
- `quarantine.py`: what follows a lost worker or a hang. `health.py`: when a study stops.
- `batch_map.py`: spread the batches of one stage. `serialize.py` packs them for sending.
- `connection.py`: submit tasks, and keep track of the workers and their versions.
- `task.py`: what surrounds each task on a worker. `events.py`: what it tells the driver.
- `worker_watch.py`: on the scheduler, the care of workers that are frozen or paused.
- `journal_relay.py`: how a task's requests reach the driver's journal.

It may import `worker`, `study` and `storage.credentials`, and never `results`. Workers load
`batch_map`, `connection`, `journal_relay`, `serialize` and `task`, so those may import neither
`study` nor `storage`.
"""
