"""The defaults that the command's help shows, and so must have without loading any library."""

WORKER_TIMEOUT = 600.0
STALL_TIMEOUT = 3600.0
