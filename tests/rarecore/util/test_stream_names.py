"""The names of a stream's children."""

import numpy as np

from rarecore.util.streams import Stream


def test_a_numpy_integer_names_the_same_stream_as_pythons():
    root = Stream.from_seed(1)
    assert root.child("stage", np.int64(3)) == root.child("stage", 3) != root.child("stage", 4)
