"""Find the sites at which a NumPy function draws, and verify whose each number is.

The shapes of a site's draws, in batches of two sizes, suggest how they belong to rows. A suggestion
is accepted only if changing the latent variables of some rows changes no other row.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarecore.paths.draws.generator import LatentGenerator, Shape
from rarecore.paths.draws.numpy_draws import Call, NumpyDraws, rows_differ
from rarecore.paths.draws.sites import MAX_SUBSET_SITES, Key, Pattern, Site, SlotSource
from rarecore.util.arrays import Floats

_EXTREME = 10.0  # The greatest |z| in a trial. It reaches outcomes of probability 1e-23.
# A site that draws for a subset more often in one call is in a loop over rows, and is left plain.
_MAX_SUBSET_VISITS = 8
# The most slots of a site whose width varies. Its widest draws come from extreme counts, and their
# slots would seldom be used.
_MAX_VARYING_WIDTH = 16


def extreme_normals(shape: Shape, share: float, rng: np.random.Generator) -> Floats:
    """Return standard normals, of which about this share are replaced by values far in a tail."""
    extremes = rng.uniform(-1.5 * _EXTREME, 1.5 * _EXTREME, shape).clip(-_EXTREME, _EXTREME)
    return np.where(rng.random(shape) < share, extremes, rng.standard_normal(shape))


class _Sighting(NamedTuple):
    """One draw: the rows of its batch, its shape, and the counts that earlier sites drew."""

    n_rows: int
    shape: Shape
    counts: dict[Key, np.ndarray]


@dataclass(eq=False)
class _Recorder(SlotSource):
    """A source that draws some extreme values, and notes the shape of each draw."""

    share: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.sightings: dict[Key, _Sighting] = {}

    def _plain_latent(self, shape: Shape) -> Floats:
        self.sightings[self._key] = _Sighting(len(self.z), shape, dict(self.counts))
        return extreme_normals(shape, self.share, self.rng)


class SiteFinder:
    """Finds the sites of one NumPy function: call `explore` on several batches, then `verify`.

    Attributes:
        evaluations: The rows of all calls so far.
        plain: The names of the draws that will be made plainly.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._sightings: dict[Key, list[_Sighting]] = {}
        self._trials: list[tuple[Call, int, float]] = []
        self._verified: set[Site] = set()
        self.evaluations = 0
        self.plain: set[str] = set()

    def explore(self, call: Call, n_rows: int, share: float) -> Floats | None:
        """Return the states from a call with this share of extreme draws, or None if it fails."""
        source = _Recorder({}, np.empty((n_rows, 0)), self._rng, is_probe=True, share=share)
        self.evaluations += n_rows
        self._trials.append((call, n_rows, share))
        try:
            return call(LatentGenerator(source))
        except Exception:  # A fault that ordinary paths meet is reported when they do.
            return None
        finally:
            self.plain |= source.plain
            for key, sighting in source.sightings.items():
                self._sightings.setdefault(key, []).append(sighting)

    def verify(self) -> tuple[Site, ...]:
        """Return the sites whose draws can be attributed to rows."""
        candidates = []
        n_subsets = 0
        for key, sightings in self._sightings.items():
            sites = list(_suggest(key, sightings))
            is_in_loop = (*key[:2], _MAX_SUBSET_VISITS) in self._sightings
            if is_in_loop or n_subsets >= MAX_SUBSET_SITES:
                sites = [site for site in sites if site.pattern is not Pattern.SUBSET]
            if sites:
                n_subsets += sites[0].pattern is Pattern.SUBSET
                candidates.append(sites)
        accepted = tuple(site for site in self._extend([], candidates) if site in self._verified)
        left_out = self._sightings.keys() - {site.key for site in accepted}
        self.plain |= {name for name, _, _ in left_out}
        return accepted

    def _extend(self, accepted: list[Site], candidates: Sequence[list[Site]]) -> list[Site]:
        """Return the accepted sites and, from each list of candidates, the first that is sound."""
        if not candidates:
            return accepted
        if len(candidates) == 1:
            for site in candidates[0]:
                if self._rows_are_independent([*accepted, site]) and site in self._verified:
                    return [*accepted, site]
            return accepted
        together = accepted + [sites[0] for sites in candidates]
        if self._rows_are_independent(together):
            return together
        half = len(candidates) // 2
        return self._extend(self._extend(accepted, candidates[:half]), candidates[half:])

    def _rows_are_independent(self, sites: list[Site]) -> bool:
        """Return whether, in every trial, new latent variables in some rows change no other row."""
        draws = NumpyDraws(sites)
        compared: set[Key] = set()
        try:
            for call, n_rows, share in self._trials:
                z, fresh = extreme_normals((2, n_rows, draws.n_slots), share, self._rng)
                is_changed = self._rng.random(n_rows) < 0.5
                changed = np.where(is_changed[:, np.newaxis], fresh, z)
                try:
                    one, source = draws(call, z, self._rng, is_probe=True)
                    other, other_source = draws(call, changed, self._rng, is_probe=True)
                except Exception:  # As in `explore`
                    continue
                owners = [*source.owners.values(), *other_source.owners.values()]
                differs = rows_differ(one, other)[~is_changed].any()
                if not differs:
                    compared |= source.steered | other_source.steered
                elif not any(rows is None for rows in owners):  # Else a draw was plain in one call.
                    return False
        finally:
            self.evaluations += draws.evaluations
        self._verified |= {site for site in sites if site.key in compared}
        return True


def _suggest(key: Key, sightings: list[_Sighting]) -> Iterator[Site]:
    """Yield each way in which a site's draws could belong to rows, the likeliest first."""
    ndim = len(sightings[0].shape)
    if any(len(sighting.shape) != ndim for sighting in sightings):
        return
    others = []
    for axis in range(ndim):
        ratios = {shape[axis] / n_rows for n_rows, shape, _ in sightings}
        each = [math.prod(shape) // shape[axis] for _, shape, _ in sightings]
        width = max(each) if len(set(each)) == 1 else min(max(each), _MAX_VARYING_WIDTH)
        if len(ratios) == 1 and max(ratios).is_integer():
            repeats = int(max(ratios))
            yield Site(key, Pattern.REPEATED, ndim, axis, width * repeats, repeats)
            if repeats > 1:
                yield Site(key, Pattern.TILED, ndim, axis, width * repeats, repeats)
            continue
        for earlier in sightings[0].counts:
            if all(np.sum(counts.get(earlier, 0)) == shape[axis] for _, shape, counts in sightings):
                most = max(int(sighting.counts[earlier].max()) for sighting in sightings)
                slots = width * min(most, _MAX_VARYING_WIDTH)
                others.append(Site(key, Pattern.COUNTED, ndim, axis, slots, counted_by=earlier))
        if max(ratios) <= 1:
            others.append(Site(key, Pattern.SUBSET, ndim, axis, width))
    # An axis whose length never varies is unlikely to be that of a subset.
    yield from sorted(others, key=lambda site: len({s.shape[site.axis] for s in sightings}) == 1)
