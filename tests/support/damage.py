"""A small store with warnings, failures and a table, and ways to damage its files."""

import contextlib
import io
import sys
from unittest import mock

from studies import walk_study

from flows import cli

# At 1 the runs are sound, at 3 they warn of few hits, and at 9 they fail.
MODEL = """
    import rarecore as rc

    def build(threshold: float):
        score = lambda x: x[:, 5 if threshold == 9 else 0]
        event = rc.StaticEvent(rc.StandardNormal(2), score, threshold)
        return event.with_notes([f"Read <b>{threshold:g}</b>."])
"""
STUDY = """
    seed = 3
    replicates = 2
    [model]
    use = "walk.py:build"
    [methods.monte_carlo]
    samples = 2000
    [sweep]
    threshold = [1, 3, 9]
"""


def small_study(folder, text=STUDY):
    return walk_study(folder, text, MODEL)


def delete(path):
    path.unlink()


def truncate(path):
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2])


def rarecore(*arguments):
    """Run the command in this process. Returns its exit code, its output and its messages."""
    out, error = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["rarecore", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(error),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            code = stop.code
    return code, out.getvalue(), error.getvalue()
