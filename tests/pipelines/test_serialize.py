import pickle

import numpy as np
import pytest
from distributed.protocol import deserialize_bytes, serialize_bytes

from pipelines.cluster.serialize import PackedBatches

TRIPS = {
    "frames": lambda packed: deserialize_bytes(serialize_bytes(packed, serializers=["dask"])),
    "pickle": lambda packed: pickle.loads(pickle.dumps(packed, protocol=4)),
}


@pytest.mark.parametrize("trip", TRIPS.values(), ids=TRIPS)
def test_arrays_of_any_layout_arrive_whole_writable_and_aligned(trip):
    table = np.arange(15.0).reshape(3, 5)
    sent = [np.ones(3, np.bool_), table, table.T, table[:, ::2], np.empty((0, 2)), np.arange(7)]
    for before, after in zip(sent, trip(PackedBatches.pack(sent)).unpack(), strict=True):
        np.testing.assert_array_equal(after, before, strict=True)
        assert after.flags.writeable
        assert after.flags.aligned


@pytest.mark.parametrize("trip", TRIPS.values(), ids=TRIPS)
def test_a_value_without_arrays_arrives(trip):
    text, function = trip(PackedBatches.pack(("text", lambda: 3))).unpack()
    assert (text, function()) == ("text", 3)
