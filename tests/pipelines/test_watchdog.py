"""What counts as a stall, and what a subprocess makes of one."""

import time

import pytest

from pipelines.worker import isolation, watchdog
from rarecore import ModelError


def test_the_time_for_which_the_watcher_was_stopped_is_no_stall(monkeypatch):
    clock = watchdog.StallClock()
    later = time.monotonic() + 1000
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert clock.tick(is_loading=False) <= 1


def test_a_subprocess_that_hangs_with_the_gil_held_is_killed():
    def hang():
        return isolation.call(exec, "import ctypes; ctypes.PyDLL(None).sleep(999)")

    hooks = (lambda: True, lambda: None, None)
    with pytest.raises(ModelError, match=r"made no progress for 0\.5 s"):
        watchdog.call(hang, watchdog.Limits(0.5), *hooks, checks_memory=False)
