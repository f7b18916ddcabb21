"""From a study file to a plan: every case that is to be run, checked before any work.

A *case* is one method at one point of the sweep. Read in this order:

- `spec.py`: the file's structure.
- `arguments.py` and `options.py`: its keys as a builder's arguments and a method's options.
- `sweep.py`: the axes and the points of the sweep.
- `plan.py`: the cases, and the study as a store records it. `planner.py` makes it, `estimand.py`
  puts it into words, and `limits.py` refuses a huge one.
- `masking.py` and `files_read.py`: how a store records credentials, and the files that were read.
- `settings.py`: what the command line may override.

It may import `worker`, `stats`, `defaults` and the package `storage`.
"""
