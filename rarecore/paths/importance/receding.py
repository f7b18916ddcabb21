"""A look-ahead for paths with no horizon: every step looks equally far ahead."""

from dataclasses import dataclass, replace

import numpy as np

from rarecore.paths.importance.look_ahead import LookAhead
from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.simulator import START
from rarecore.util.arrays import Flags, Floats

# It looks ahead to the first step at which the event has this fraction of its greatest probability.
# If it looked further, paths would put off their rise, and mostly stop before it. If less far, it
# would miss the likeliest, slow rises. benchmarks/long_run_coverage.py checks it on oscillators.
_MIN_PROBABILITY_RATIO = 0.7


@dataclass(frozen=True)
class Receding(Proposal):
    """Draws as a `LookAhead` does in its first step. It suits a model that does not change in time.

    Attributes:
        look_ahead: With the tables of the start and of the first step only.
    """

    look_ahead: LookAhead

    @staticmethod
    def of(look_ahead: LookAhead) -> "Receding":
        """Return the proposal that aims at this one's last targets, at every step ahead.

        Its own early targets are left out if they are far from its start, but a later state may be
        near them.
        """
        step_shares = np.bincount(look_ahead.steps, look_ahead.shares)
        n_steps = max(int(np.argmax(step_shares >= _MIN_PROBABILITY_RATIO * step_shares.max())), 1)
        is_last = look_ahead.steps == look_ahead.steps[-1]
        look_ahead = replace(
            look_ahead,
            steps=np.repeat(np.arange(1, n_steps + 1), is_last.sum()),
            normals=np.tile(look_ahead.normals[is_last], (n_steps, 1)),
            offsets=np.tile(look_ahead.offsets[is_last], n_steps),
            shares=np.full(n_steps * is_last.sum(), 1 / (n_steps * is_last.sum())),
        )
        return Receding(replace(look_ahead, tables=look_ahead.prepared().tables[: 1 - START]))

    @property
    def name(self) -> str:
        """The proposal's name in a result."""
        return self.look_ahead.name

    @property
    def is_approximate(self) -> bool:
        """Whether the model is not linear."""
        return self.look_ahead.is_approximate

    def log_committors(self, step: int, x: Floats, heights: Floats) -> Floats:
        """Return the log of the expected number of targets that each path will reach."""
        return self.look_ahead.log_committors(0, x, heights)

    def nearness(self, step: int, x: Floats) -> Floats:
        """Return minus the distance to the nearest target, in standard deviations."""
        return self.look_ahead.nearness(0, x)

    def steer(
        self,
        step: int,
        x: Floats,
        heights: Floats,
        z: Floats,
        chosen: Flags,
        rng: np.random.Generator,
    ) -> Floats:
        """Shift the chosen rows toward a target each. The start is drawn plainly."""
        if step == START:
            return np.zeros(len(z))
        return self.look_ahead.steer(0, x, heights, z, chosen, rng)
