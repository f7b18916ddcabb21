"""The pilot of `learned.py`, which keeps particles at all heights up to those of the event.

At each selection time its particles are sorted by height into *strata*, from the typical to the
very rare, and each stratum gets equally many copies. It records where every particle moves next.

The constants are tuned. After a change, rerun benchmarks/auto.py and benchmarks/late_leaps.py.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc.kernels import MAX_MAGNITUDE
from rarecore.stats.resampling import resample
from rarecore.util.arrays import Floats, Integers, log_sum
from rarecore.util.streams import Stream

# A particle's stratum goes by the square root of minus its log tail probability. That range is cut
# into this many equal parts, or fewer where it is short. More would hold too few particles each.
MAX_STRATA = 32
_MAX_STRATA_PER_UNIT = 4.0
# The strata go on until they are rarer than the event by this much, in log probability. Without a
# limit, most of the pilot would be spent on heights that do not matter.
_LOG_MARGIN = 4.0


@dataclass(frozen=True)
class Transition:
    """The pilot's particles from one selection to the next, in the order of their first heights.

    Attributes:
        strata: The stratum of each at the start.
        before: Their heights at the start.
        log_weights: Their log weights, which are equal within a stratum.
        after: Their heights at the end.
    """

    strata: Integers
    before: Floats
    log_weights: Floats
    after: Floats


@dataclass(frozen=True)
class StratifiedPilot:
    """The pilot. Each stage is a call of `move_to` and then, unless none is alive, of `select`.

    Attributes:
        particles: In the order of their heights at the last selection.
        log_weights: The logarithm of each one's weight.
        strata: The stratum of each, at that selection.
        transitions: One for each finished stage.
        log_hit_weight: The logarithm of the total weight that has hit the event so far.
    """

    particles: Particles
    log_weights: Floats
    strata: Integers
    transitions: tuple[Transition, ...] = ()
    log_hit_weight: float = -math.inf

    def move_to(self, propagated: Particles) -> Self:
        """Return the pilot after the propagation that has taken its particles to these."""
        before = self.particles.heights.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        transition = Transition(self.strata, before, self.log_weights, propagated.heights)
        log_new_hits = log_sum(self.log_weights[propagated.hit])
        return replace(
            self,
            particles=propagated,
            transitions=(*self.transitions, transition),
            log_hit_weight=float(np.logaddexp(self.log_hit_weight, log_new_hits)),
        )

    def select(self, stream: Stream) -> Self:
        """Sort the living particles into strata, and give each stratum equally many copies."""
        particles = self.particles
        rows = np.flatnonzero(particles.alive)
        rows = rows[np.argsort(particles.heights[rows], kind="stable")]
        log_weights = self.log_weights[rows]
        log_tails = find_log_tails(particles.heights[rows], log_weights)
        strata = _stratify(log_tails, self.log_hit_weight - _LOG_MARGIN)
        # The potential is one over the stratum's total weight.
        log_masses = np.logaddexp.reduceat(log_weights, find_first_rows(strata))
        chosen, log_total = resample(log_weights - log_masses[strata], len(particles), stream)
        return replace(
            self,
            particles=particles[rows[chosen]],
            log_weights=log_masses[strata[chosen]] + log_total - math.log(len(particles)),
            strata=strata[chosen],
        )


def find_log_tails(heights: Floats, log_weights: Floats) -> Floats:
    """Return the logarithm of the total weight at or above each of the sorted heights."""
    from_each_row = np.logaddexp.accumulate(log_weights[::-1])[::-1]
    return from_each_row[np.searchsorted(heights, heights)]  # Ties take their first row's value.


def _stratify(log_tails: Floats, log_rarest: float) -> Integers:
    """Return each particle's stratum, numbered from 0 without gaps.

    The strata are evenly spaced in sqrt(-log tail), which is roughly proportional to the normal
    quantile. Particles whose tail is below `log_rarest` share the last one.
    """
    log_floor = min(log_rarest, log_tails[0] - _LOG_MARGIN)
    positions = np.sqrt(log_tails[0] - np.maximum(log_tails, log_floor))
    extent = max(positions[-1], 1e-9)  # It is 0 if all the heights are equal.
    cells = np.floor(positions * min(MAX_STRATA / extent, _MAX_STRATA_PER_UNIT))
    return np.cumsum(np.diff(cells, prepend=cells[0]) > 0)


def find_first_rows(strata: Integers) -> Integers:
    """Return the row at which each stratum begins."""
    return np.flatnonzero(np.diff(strata, prepend=-1))
