"""The copies that a selection makes late must be the same as those made at once."""

import pickle

import numpy as np
import pytest

from rarecore.core import checkpoints
from rarecore.paths.simulation.particles import JumpParticles, Particles


@pytest.mark.parametrize("kind", [Particles, JumpParticles])
def test_copies_can_be_used_as_any_particles(kind):
    rng = np.random.default_rng(0)
    originals = kind.at(rng.random((1000, 3)))
    for column in originals.columns[1:]:
        column[:] = rng.permutation(1000)
    rows = np.sort(rng.integers(1000, size=1000))
    copies, expected = originals.take(rows), originals[rows]
    again = np.array([7, 7, 2])
    plain = [
        (copies.gather(), expected),
        (copies.copy(), expected),
        (copies[again], expected[again]),
        (pickle.loads(pickle.dumps(copies[5:9])), expected[5:9]),
        (checkpoints.unpack(checkpoints.pack(copies)), expected),
    ]
    assert all(type(found) is kind for found, _ in plain)
    for found, wanted in [*plain, (copies, expected), (copies.take(again), expected[again])]:
        assert isinstance(found, kind)
        for column, wanted_column in zip(found.columns, wanted.columns, strict=True):
            np.testing.assert_array_equal(column, wanted_column)
    assert len(pickle.dumps(copies[5:9])) < len(pickle.dumps(copies)) / 20
