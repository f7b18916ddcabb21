"""The defaults that the command's help shows, and so must have without loading any library."""

WORKER_TIMEOUT = 600.0  # A study stops after this many seconds without a worker.
STALL_TIMEOUT = 3600.0  # A study stops after this many seconds in which no batch has ended.
