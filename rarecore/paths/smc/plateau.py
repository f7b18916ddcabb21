"""Detect an importance function that is flat across part of the way to the event.

Selection cannot tell the particles on such a plateau apart, so it neglects those near its far edge.
They may carry much of the probability, and the paths that do arrive show no sign of it. A run that
meets a plateau therefore warns with `Caution.FLAT_GUIDE`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.paths.simulation.particles import Particles, Propagated, StageSpec
from rarecore.util.arrays import Floats

# The check runs at every stage, so it thins a large population evenly to about this many particles.
_SUBSAMPLE_SIZE = 1000
# A tie counts as a plateau only if it holds this fraction of the subsample, and this many particles
# with different states, and if there are as many different heights below it. Lower values would
# warn of harmless ties. tests/rarecore/paths/test_weighted.py has cases of both kinds.
_MIN_TIED_FRACTION = 0.05
_MIN_COUNT = 50


def sampled(size: int, part: slice = slice(0, None)) -> slice:
    """Return the rows that the check looks at, within a part of a population of this size."""
    stride = max(1, size // _SUBSAMPLE_SIZE)
    return slice(-part.start % stride, None, stride)


@dataclass(frozen=True)
class Sample:
    """The propagated particles that the check looks at.

    Attributes:
        particles: Those in the `sampled` rows.
        peaks: Their peaks.
        bound: In the search for a quantile, the highest peak of all particles. Otherwise inf.
    """

    particles: Particles
    peaks: Floats
    bound: float

    @staticmethod
    def of(propagated: Propagated, spec: StageSpec, rows: slice) -> "Sample":
        """Return the sample that consists of these rows."""
        is_quantile_search = spec.threshold == math.inf
        bound = float(propagated.peaks.max()) if is_quantile_search else math.inf
        return Sample(propagated.particles[rows], propagated.peaks[rows], bound)

    @staticmethod
    def join(parts: Sequence["Sample"]) -> "Sample":
        """Concatenate the samples of several batches, in order."""
        return Sample(
            Particles.join([part.particles for part in parts]),
            np.concatenate([part.peaks for part in parts]),
            max(part.bound for part in parts),
        )


def has_plateau(sample: Sample) -> bool:
    """Return whether many different states share one height, above many different lower heights.

    Ties alone are no plateau. A score that counts something ties at every value and hides nothing,
    but it has too few lower values to pass this test. Nor does a score that is flat only at its
    bottom pass it.
    """
    particles = sample.particles
    ranked = np.sort(particles.heights)
    span = math.ceil(max(_MIN_COUNT, _MIN_TIED_FRACTION * len(ranked))) - 1
    if not np.isfinite(ranked[span:][ranked[span:] == ranked[:-span]]).any():
        return False  # No tie among the living is large enough.
    heights, counts = np.unique(ranked[np.isfinite(ranked)], return_counts=True)
    tied_height = heights[counts.argmax()]

    if tied_height == sample.bound:
        return False  # The search has met the score's upper bound, with nothing beyond it.

    # A particle that has ended has an infinite height, so its peak stands in for that.
    reached = np.where(particles.alive, particles.heights, sample.peaks)
    n_lower_heights = len(np.unique(reached[reached < tied_height]))
    n_tied_states = len(np.unique(particles[particles.heights == tied_height].states, axis=0))
    return n_lower_heights >= _MIN_COUNT and n_tied_states >= _MIN_COUNT
