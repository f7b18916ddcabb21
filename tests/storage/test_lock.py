import os
import time

import pytest

from pipelines import StoppedError
from rarecore import InputError
from storage import lock
from storage.location import Location


@pytest.fixture(params=["folder", "url"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 3.0)
    return Location(tmp_path / "a" / "b" if request.param == "folder" else f"memory:/{tmp_path}")


def move_to(machine, monkeypatch):
    monkeypatch.setattr(lock.socket, "gethostname", lambda: machine)


def test_a_second_writer_is_refused_here_and_elsewhere(place, tmp_path, monkeypatch):
    with lock.sole_writer(place) as check:
        with pytest.raises(InputError, match="Another process"), lock.sole_writer(place):
            pass
        move_to("elsewhere", monkeypatch)
        with pytest.raises(InputError, match="Another process"), lock.sole_writer(place):
            pass
        check()
    assert not place.files()
    assert not list(tmp_path.iterdir())


def test_a_silent_writer_elsewhere_loses_its_lock_and_learns_of_it(place, monkeypatch):
    monkeypatch.setattr(lock, "_RENEWALS_IN_A_LEASE", 1e-3)
    with lock.sole_writer(place) as check:
        move_to("elsewhere", monkeypatch)
        began = time.monotonic()
        with lock.sole_writer(place), pytest.raises(StoppedError, match="lost its lock"):  # noqa: PT012
            assert time.monotonic() - began >= lock.LEASE_SECONDS
            check()


def test_a_live_writer_whose_start_time_reads_differently_keeps_its_lock(place, monkeypatch):
    with lock.sole_writer(place) as check:
        boot = lock.psutil.boot_time()
        monkeypatch.setattr(lock.psutil, "boot_time", lambda: boot + 1)  # As happens on Windows
        monkeypatch.setattr(lock.os, "getpid", os.getppid)
        with pytest.raises(InputError, match="Another process"), lock.sole_writer(place):
            pass
        check()
