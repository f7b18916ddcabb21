"""Call a NumPy function, a chain's step or a start, with given latent variables."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarecore.paths.draws.generator import LatentGenerator
from rarecore.paths.draws.sites import Key, RefusedDrawError, Site, SlotSource
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.util.arrays import Floats, Integers

# The user's function on a batch that is already chosen. It takes the generator, and returns states.
Call = Callable[[np.random.Generator], Floats]

# The latent variables of the two probes of a subset site. They are far apart, so that a rare
# outcome differs between them, and not opposite, so that a square does too.
_LOW_PROBE = -7.3
_HIGH_PROBE = 6.9
# Two copies of a row may differ by this share of its greatest coordinate, since BLAS rounds by a
# row's place in the batch. It leaves room for a model that computes in single precision.
_ROUNDING = 1e-4
# A sum that is padded to the batch's longest rounds by that length, and so by the other rows.
_SUM_ROUNDING = 1e-11


class NumpyDraws:
    """Calls a NumPy function so that its draws at the given sites come from latent variables.

    The rows that own a draw for a subset are found by two probes, which differ in that draw alone.
    Neither sees the draw's own latent variables or the plain draws after it, so what they find
    cannot change its law. The plain draws before it are the same in every call.

    Attributes:
        n_slots: The number of slots of all sites.
        evaluations: The rows of all calls so far, probes included.
    """

    def __init__(self, sites: Sequence[Site]) -> None:
        self._sites: dict[Key, tuple[Site, int]] = {}
        self.n_slots = 0
        for site in sites:
            self._sites[site.key] = site, self.n_slots
            self.n_slots += site.width
        self.evaluations = 0

    def __call__(
        self, call: Call, z: Floats, rng: np.random.Generator, *, is_probe: bool = False
    ) -> tuple[Floats, SlotSource]:
        """Return the function's states, and the source, which tells how they were drawn."""
        owners: dict[Key, Integers | None] = {}
        state = rng.bit_generator.state

        def attempt(probe_value: float) -> tuple[Any, SlotSource]:
            """Call the function once. The states are None if a probe of a subset site fails."""
            source = SlotSource(self._sites, z, rng, owners, probe_value, is_probe)
            self.evaluations += len(z)
            try:
                return call(LatentGenerator(source)), source
            except Exception:
                if source.probed is None:
                    raise
                return None, source
            finally:
                if source.probed is not None:
                    rng.bit_generator.state = state

        while True:
            low, source = attempt(_LOW_PROBE)
            if source.probed is None:
                return low, source
            key, length = source.probed
            high, other = attempt(_HIGH_PROBE)
            owners[key] = None
            if low is not None and high is not None and other.probed == source.probed:
                rows = np.flatnonzero(rows_differ(low, high))
                owners[key] = rows if len(rows) == length else None


class NumpyStep:
    """A chain's NumPy step, with a check in each call that rows still get their own draws.

    A step may begin to reorder its draws only in states that no trial has reached. So each batch
    ends with a copy of its first row, with the same latent variables. If the two move differently,
    although no draw was plain, that step and all later ones are drawn plainly.

    Attributes:
        plain: The names of the draws that were made plainly so far.
    """

    def __init__(self, calls: BatchFunctions, sites: Sequence[Site]) -> None:
        self._calls = calls
        self._draws = NumpyDraws(sites)
        self.plain: set[str] = set()

    @property
    def evaluations(self) -> int:
        """The rows of all calls so far, probes and copies included."""
        return self._draws.evaluations

    def __call__(
        self, x: Floats, steps: Integers, z: Floats, rng: np.random.Generator, strict: bool
    ) -> Floats:
        """Return the next states. A row with a refused draw is NaN, or raises if `strict`."""
        n_rows = len(x)
        has_copy = n_rows > 1 and self._draws.n_slots > 0
        if has_copy:
            x = np.concatenate([x, x[:1]])
            steps = np.concatenate([steps, steps[:1]])
            z = np.concatenate([z, z[:1]])
        call = functools.partial(self._calls.step, x, steps)
        moved, source = self._draws(call, z, rng)
        if has_copy and not source.plain and _have_parted(moved[0], moved[-1], x[0]):
            evaluations = self._draws.evaluations
            self._draws = NumpyDraws(())
            self._draws.evaluations = evaluations
            moved, source = self._draws(call, z, rng)
        self.plain |= source.plain
        for rows, message in source.refused:
            if strict:
                raise RefusedDrawError(message)
            moved[rows] = np.nan
        return moved[:n_rows]


def _have_parted(one: Floats, other: Floats, before: Floats) -> bool:
    """Return whether two copies of a state differ after a step by more than rounding."""
    if one.tobytes() == other.tobytes():
        return False
    sizes = np.abs([one, other, before])
    return bool((np.abs(one - other) > _ROUNDING * sizes[np.isfinite(sizes)].max(initial=0)).any())


def rows_differ(one: Floats, other: Floats) -> NDArray[np.bool_]:
    """Return whether each row differs between two arrays of states, by more than rounding."""
    is_same = np.isclose(one, other, rtol=_SUM_ROUNDING, atol=0, equal_nan=True)
    return np.logical_not(is_same.all(axis=1))
