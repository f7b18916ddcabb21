"""Call a function in a subprocess, where a crash costs no worker and has one clear cause.

Dask's workers are daemons, which `multiprocessing` allows no children. So the child is started
with `subprocess`, and exchanges pickles with its parent over its standard input and output.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import psutil

from pipelines.worker import heartbeat
from rarecore.util.errors import ModelError

Output = TypeVar("Output")

# Tuned: a child is reused for its thread's next call within this time, since starting one takes
# seconds. An idle child exits after twice as long, so that no call meets one that is exiting.
_IDLE_SECONDS = 30.0
_POLL_SECONDS = 0.1  # How often the parent checks for cancellation, and the child's memory
_local = threading.local()


def call(function: Callable[..., Output], *arguments: Any, where: str = "") -> Output:
    """Return `function(*arguments)`, computed in this thread's child process.

    Args:
        function: It, its arguments and its output must be picklable.
        arguments: Passed on to the function.
        where: Added to the message about a crash, such as " at x=[1.0]".

    Raises:
        ModelError: If the function raises one, ends its process, or needs too much memory.
    """
    child, last_used = vars(_local).pop("child", (None, 0.0))
    if child is None or child.poll() is not None or time.monotonic() > last_used + _IDLE_SECONDS:
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__}; {__name__}._serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    # The exchange blocks, so it gets a thread of its own while this one watches the child.
    with ThreadPoolExecutor(1) as executor:
        answer = executor.submit(_exchange, child, (function, arguments))
        try:
            while not wait([answer], timeout=_POLL_SECONDS).done:
                heartbeat.check()
                _check_memory(child, where)
            if answer.exception():
                raise ModelError(
                    f"The model killed its worker{where}: the process ended with "
                    f"{_describe_exit(child)}. Look for a crash or an exit in it, or use less "
                    "memory."
                )
        except BaseException:
            child.kill()
            child.wait()
            raise
    _local.child = child, time.monotonic()
    if isinstance(output := answer.result(), ModelError):
        raise output
    return output


def _exchange(child: subprocess.Popen[bytes], request: object) -> Any:
    """Send the child a request, and wait for its answer. This raises if the child ends first."""
    assert child.stdin
    assert child.stdout
    pickle.dump(request, child.stdin)
    child.stdin.flush()
    return pickle.load(child.stdout)


def _check_memory(child: subprocess.Popen[bytes], where: str) -> None:
    """Hold the child to the worker's memory limit, since Dask's nanny sees only the worker."""
    from distributed import get_worker  # The child has no use for Dask.

    limit = get_worker().memory_manager.memory_limit
    if limit and psutil.Process(child.pid).memory_info().rss > limit:
        raise ModelError(
            f"The run killed its worker{where}: it needs more than the worker's "
            f"{limit / 1e9:.3g} GB of memory. Use fewer particles, or larger workers."
        )


def _describe_exit(child: subprocess.Popen[bytes]) -> str:
    """Wait for the child to end, and return its signal or its exit status in words."""
    child.kill()  # In case it only closed its pipe
    status = child.wait()
    return f"signal {signal.Signals(-status).name}" if status < 0 else f"exit status {status}"


def _serve() -> None:
    """Answer the parent's requests in the child, until the parent goes or stops asking."""
    # The pipes move to new descriptors, so that a model that reads or prints cannot corrupt them.
    from_parent = os.fdopen(os.dup(0), "rb")
    to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        """Queue the requests, and end the process if the pipe closes, even during a call."""
        try:
            while True:
                requests.put(pickle.load(from_parent))
        finally:  # The worker has gone.
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            function, arguments = requests.get(timeout=2 * _IDLE_SECONDS)
            output = function(*arguments)
        except queue.Empty:
            os._exit(0)
        except ModelError as error:
            output = error
        pickle.dump(output, to_parent)
        to_parent.flush()
