"""Call a function in a child process, where a crash costs no worker and has one clear culprit.

Dask's workers are daemons, which `multiprocessing` allows no children.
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

from pipelines.worker import heartbeat as pulse
from rarecore.util.errors import ModelError

Output = TypeVar("Output")

# A child is kept for its thread's next call, since starting one takes seconds.
_IDLE_SECONDS = 30.0
_local = threading.local()


def call(function: Callable[..., Output], *arguments: Any, where: str = "") -> Output:
    """Raises `ModelError` if the call does, or ends its process. `where` joins that message."""
    child, used = vars(_local).pop("child", (None, 0.0))
    if child is None or child.poll() is not None or time.monotonic() > used + _IDLE_SECONDS:
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__}; {__name__}._serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    with ThreadPoolExecutor(1) as beside:
        answer = beside.submit(_exchange, child, (function, arguments))
        try:
            while not wait([answer], timeout=0.1).done:
                pulse.check()
                _check_memory(child, where)
            if answer.exception():
                raise ModelError(
                    f"The model killed its worker{where}: the process ended with "
                    f"{_ending(child)}. Look for a crash or an exit in it, or use less memory."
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
    assert child.stdin
    assert child.stdout
    pickle.dump(request, child.stdin)
    child.stdin.flush()
    return pickle.load(child.stdout)


def _check_memory(child: subprocess.Popen[bytes], where: str) -> None:
    """The worker's nanny sees the worker's own process only."""
    from distributed import get_worker  # The child has no use for Dask.

    limit = get_worker().memory_manager.memory_limit
    if limit and psutil.Process(child.pid).memory_info().rss > limit:
        raise ModelError(
            f"The run killed its worker{where}: it needs more than the worker's "
            f"{limit / 1e9:.3g} GB of memory. Use fewer particles, or larger workers."
        )


def _ending(child: subprocess.Popen[bytes]) -> str:
    child.kill()  # In case it only closed its pipe
    status = child.wait()
    return f"signal {signal.Signals(-status).name}" if status < 0 else f"exit status {status}"


def _serve() -> None:
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # The model may print.
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(questions))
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
        pickle.dump(output, answers)
        answers.flush()
