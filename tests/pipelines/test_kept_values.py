"""What a task gets of the values that other tasks have kept."""

import numpy as np
import pytest

from pipelines.cluster import kept
from pipelines.cluster.bundles import WorkerLost
from pipelines.cluster.graph import Call

VALUES = [np.arange(1000.0), -np.arange(1000.0)]


def arguments_on(worker):
    """Those of a task that needs three rows. A holding stands in for its own future."""
    holding = kept.hold(VALUES, reply=None)
    value = kept.KeptValue(kept.Holder(holding, "here", holding[2]), 1)
    return kept.pack_batches([{"rows": value[np.array([7, 7, 9])]}], worker)


def test_only_the_rows_that_are_needed_go_to_another_worker():
    batches, requests, hand_over = arguments_on("there")
    assert isinstance(hand_over, Call)
    moved = hand_over.function(*hand_over.arguments)
    assert moved.block.nbytes <= 32
    for arguments in ((batches, requests, moved), arguments_on("here")):
        np.testing.assert_equal(kept.unpack_batches(*arguments), [{"rows": [-7.0, -7.0, -9.0]}])


def test_values_that_came_out_otherwise_the_second_time_count_as_lost():
    batches, requests, _ = arguments_on("here")
    again = [values.copy() for values in VALUES]
    assert kept.unpack_batches(batches, requests, kept.hold(again, reply=None))
    again[0][500] = np.nextafter(500.0, 0)
    with pytest.raises(WorkerLost):
        kept.unpack_batches(batches, requests, kept.hold(again, reply=None))
