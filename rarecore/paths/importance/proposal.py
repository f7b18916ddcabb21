"""What the sampler asks of a proposal, and the coordinates by which tables place a state."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.util.arrays import Flags, Floats

# This share of the draws is plain, which bounds the factor on a path's weight where the learned
# law is wrong. More would waste paths on events that take many improbable steps in a row.
PLAIN_SHARE = 0.02
_MAX_COORDINATE = 1e300  # Keeps differences finite.


@dataclass(frozen=True)
class Proposal:
    """An approximate committor, and a law for each step's draws that follows it.

    This base class knows no committor, and leaves the draws plain.
    """

    @property
    def name(self) -> str:
        """What the result calls it."""
        return "none"

    @property
    def is_approximate(self) -> bool:
        """Whether it rests on a simpler model, which may lack some ways to the event."""
        return False

    def prepared(self) -> "Proposal":
        """Return it with any tables that are quicker to compute again than to send to a worker."""
        return self

    def log_committors(self, step: int, x: Floats, heights: Floats) -> Floats:
        """Return the log committor of living paths, up to a constant, or NaN if it is unknown."""
        return np.full(len(x), np.nan)

    def nearness(self, step: int, x: Floats) -> Floats:
        """Return a finite importance function of living paths, by which a grid can be laid."""
        raise NotImplementedError

    def steer(
        self,
        step: int,
        x: Floats,
        heights: Floats,
        z: Floats,
        chosen: Flags,
        rng: np.random.Generator,
    ) -> Floats:
        """Turn the chosen rows of plain normals `z` into its own draws, in place.

        Returns:
            For every row, the logarithm of its density at `z` over the normal's.
        """
        return np.zeros(len(z))


@dataclass(frozen=True)
class Coordinate:
    """One number for each living path: the state if it has one dimension, or else the height."""

    name: ClassVar[str] = "grid"

    def __call__(self, x: Floats, heights: Floats) -> Floats:
        """Return the coordinate of each path. A subclass may give NaN for a state that it lacks."""
        return (x[:, 0] if x.shape[1] == 1 else heights).clip(-_MAX_COORDINATE, _MAX_COORDINATE)
