"""Call a NumPy function, a chain's step or a start, with given latent variables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarecore.paths.draws.generator import LatentGenerator
from rarecore.paths.draws.sites import Key, Pattern, Site, SlotSource
from rarecore.util.arrays import Floats, Integers

# The user's function on a batch that is already chosen. It takes the generator, and returns states.
Call = Callable[[np.random.Generator], Floats]

# The latent variables of the two probes of a subset site. They are far apart, so that a rare
# outcome differs between them, and not opposite, so that a square does too.
_LOW_PROBE = -7.3
_HIGH_PROBE = 6.9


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
        self._has_subsets = any(site.pattern is Pattern.SUBSET for site in sites)
        self.evaluations = 0

    def __call__(
        self, call: Call, z: Floats, rng: np.random.Generator, *, is_probe: bool = False
    ) -> tuple[Floats, SlotSource]:
        """Return the function's states, and the source, which tells how they were drawn."""
        owners: dict[Key, Integers | None] = {}
        state = rng.bit_generator.state if self._has_subsets else None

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
                if source.probed is not None and state is not None:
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


def rows_differ(one: Floats, other: Floats) -> NDArray[np.bool_]:
    """Return whether each row differs between two arrays of states. NaN equals NaN."""
    return ((one != other) & ~(np.isnan(one) & np.isnan(other))).any(axis=1)
