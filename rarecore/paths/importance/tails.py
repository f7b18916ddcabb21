"""A defensive law for the draws: plain, but for about one draw of each path from far in a tail.

That draw falls in each bin equally often, so its tail probability is roughly log-uniform. This
finds an event that comes from one rare draw, though nothing in the state shows it coming. If one
draw in n is of that kind, a path of n draws has a weight of at most about e.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rarecore.paths.importance.breakpoints import find_bins, pool_bins
from rarecore.paths.importance.histograms import Bins, Histograms
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.util.arrays import Flags, Floats, Integers

_MAX_RATE = 0.5  # A path of one or two draws still needs plain ones.
# What adaptation gives to the bins whose draws led to the event, by their share of it; to all the
# bins of those slots, since a commoner draw may do as well; and to all other bins. Without the last
# two, a way to the event that the pilot has barely met would be lost.
_LEARNED_SHARE = 0.5
_SLOT_SHARE = 0.25
_EVEN_SHARE = 0.25
_TRIAL_STATES = 4  # The states from which breakpoints are sought


@dataclass(frozen=True)
class Tails:
    """The defensive law of the draws of a start and of a step.

    Attributes:
        bins: The bins of the start's slots, and of a step's.
        frequencies: For each of those, how often a draw from the tails takes each slot and bin.
            They are relative to an even spread, under which those of a slot sum to 1.
        rate: The probability that a draw comes from the tails, under an even spread.
        laws: The resulting histograms of the start and of a step.
    """

    bins: tuple[Bins, Bins]
    frequencies: tuple[Floats, Floats]
    rate: float = 0.0
    laws: tuple[Histograms, ...] = ()

    @staticmethod
    def even(simulator: Simulator) -> "Tails":
        """Return the law that favours no bin, with the breakpoints at a few first states."""
        nowhere = np.zeros((_TRIAL_STATES, 1))
        x, heights, _ = simulator.move(nowhere, START, simulator.normals(_TRIAL_STATES, START))
        x = np.unique(x[np.isfinite(heights)] if np.isfinite(heights).any() else x, axis=0)
        bins = (
            pool_bins(find_bins(simulator, nowhere[:1], np.array([START])), 1, keep_regular=True),
            pool_bins(find_bins(simulator, x, np.zeros(len(x), np.int64)), 1, keep_regular=True),
        )
        return Tails(bins, (_even_frequencies(bins[0]), _even_frequencies(bins[1])))

    def with_rate(self, rate: float) -> Self:
        """Return the law with this rate of draws from the tails."""
        laws = []
        for bins, frequencies in zip(self.bins, self.frequencies, strict=True):
            masses = bins.cell_masses
            values = np.divide(frequencies, masses, out=np.zeros(masses.shape), where=masses > 0)
            rates = np.minimum(rate * frequencies.sum(axis=2, keepdims=True), _MAX_RATE)
            laws.append(Histograms.of(bins, values, 1 - rates))
        return replace(self, rate=rate, laws=tuple(laws))

    def for_paths_of(self, mean_length: float) -> Self:
        """Return the law under which a path of this many steps has one draw from the tails."""
        start_slots, step_slots = (frequencies.shape[1] for frequencies in self.frequencies)
        return self.with_rate(1 / max(start_slots + step_slots * mean_length, 1))

    def redraw(self, step: int, z: Floats, chosen: Flags, rng: np.random.Generator) -> None:
        """Turn the chosen rows of plain normals `z` into its own draws, in place."""
        self.laws[0 if step == START else 1].redraw(np.zeros(len(z), np.int64), z, chosen, rng)

    def log_ratios(self, step: int, z: Floats) -> tuple[Floats, Integers]:
        """Return the log of each row's density over the normal's, and its rarest draw.

        That draw is given by the index of its bin among all the `frequencies`.
        """
        law = self.laws[0 if step == START else 1]
        log_ratios, rarest = law.log_ratios(np.zeros(len(z), np.int64), z)
        return log_ratios, rarest + (0 if step == START else self.frequencies[0].size)

    def masses_of(self, draws: Integers) -> Floats:
        """Return the probability of the bins with these indices, which `log_ratios` has given."""
        return np.concatenate([bins.cell_masses.ravel() for bins in self.bins] + [[1.0]])[draws]

    def adapt_to(self, draws: Integers, weights: Floats, mean_length: float) -> Self:
        """Return the law that favours these draws, which led to the event with these weights."""
        sizes = [frequencies.size for frequencies in self.frequencies]
        shares = np.bincount(draws, weights / weights.sum(), sum(sizes))
        parts = np.split(shares, sizes[:1])
        parts = [part.reshape(old.shape) for part, old in zip(parts, self.frequencies, strict=True)]
        n_slots_hit = sum(int(part.any(axis=2).sum()) for part in parts)
        n_draws = self.frequencies[0].shape[1] + self.frequencies[1].shape[1] * mean_length
        adapted = []
        for bins, part, n_uses in zip(self.bins, parts, (1, mean_length), strict=True):
            even = _even_frequencies(bins)
            padded = np.pad(part, [(0, 0), (0, 0), (1, 1)])
            smooth = (padded[:, :, :-2] + part + padded[:, :, 2:]) / 3 * (even > 0)
            by_slot = even * part.any(axis=2, keepdims=True) / n_slots_hit
            learned = _LEARNED_SHARE * smooth + _SLOT_SHARE * by_slot
            adapted.append(_EVEN_SHARE * even + learned * n_draws / n_uses)
        return replace(self, frequencies=(adapted[0], adapted[1])).for_paths_of(mean_length)


def _even_frequencies(bins: Bins) -> Floats:
    """Return the frequencies under which each slot falls in each of its bins equally often."""
    exists = bins.cell_masses > 0
    return exists / exists.sum(axis=2, keepdims=True)
