"""The parts into which a built-in model divides its event, such as pairs of aircraft."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rarecore.paths.simulation.particles import Particles
from rarecore.util.arrays import Floats, Integers, Table


class Parts(Protocol):
    """Assigns each path that has reached the event to one of several named parts."""

    @property
    def names(self) -> Sequence[str]:
        """The name of each part."""

    def find(self, states: Floats, steps: Integers) -> Integers:
        """Return the part of each path that has just hit, or -1 if it has none."""

    def describe(self, shares: Floats) -> dict[str, Table]:
        """Return the model's own tables for a result in which the parts have these shares."""


def weigh_parts(parts: Parts, hits: Particles, weights: Floats) -> Floats:
    """Return the total weight of the hits in each part."""
    found = parts.find(hits.states, hits.steps)
    return np.bincount(found[found >= 0], weights[found >= 0], len(parts.names)).astype(np.float64)


def share_tables(parts: Parts, weights: Floats) -> dict[str, Table]:
    """Return the table "union" with the model's own, or none if no part has any weight."""
    if not weights.any():
        return {}
    shares = weights / weights.sum()
    return {"union": {"risk_share": shares}, **parts.describe(shares)}
