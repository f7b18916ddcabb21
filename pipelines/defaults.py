"""The defaults and the words that the command shows. It needs them before it loads any library."""

WORKER_TIMEOUT = 600.0  # A study stops after this many seconds without a worker.
STALL_TIMEOUT = 3600.0  # A run fails if no batch, stage or call of it ends for this many seconds.

# What a case estimates, as the summary's `quantity` has it
PROBABILITY = "probability"
MEAN_TIME = "mean time"
SHARE = "long-run share"
LONG_RUNS = (MEAN_TIME, SHARE)
