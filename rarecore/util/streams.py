"""Random streams that are named by their purpose.

A stream's numbers depend only on the seed and on its path of names, and not on what else has been
drawn. So a batch gets the same numbers in any order, on any worker, and after a resume.
"""

import hashlib
import json
import operator
from dataclasses import dataclass

import numpy as np

from rarecore.util import validate

Seed = int | np.random.Generator | np.random.SeedSequence | None

# It writes a NumPy integer as Python's, so that both name the same stream.
_NAME_ENCODER = json.JSONEncoder(default=operator.index)


@dataclass(frozen=True)
class Stream:
    """A node in a tree of independent random streams.

    The names that are given to `child` are part of the seed: respelling one changes the results.
    """

    _key: bytes

    @classmethod
    def from_seed(cls, seed: Seed) -> "Stream":
        """Return the root stream for a seed.

        None takes fresh entropy from the system. A NumPy `Generator` is drawn from, and advances.
        """
        if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
            return cls(np.random.default_rng(seed).bytes(32))
        return cls(b"").child(validate.count("rng, as a seed,", seed, at_least=0))

    def child(self, *names: str | int) -> "Stream":
        """Return the independent stream with these names, which is the same every time.

        Its key is a hash of the names, keyed by this stream's. `child("a", 1)` differs from
        `child("a").child(1)`.
        """
        path = _NAME_ENCODER.encode(names).encode()
        return Stream(hashlib.blake2b(path, key=self._key, digest_size=32).digest())

    def generator(self) -> np.random.Generator:
        """Return a new generator at the start of this stream. Two calls give the same numbers."""
        # SFC64 is NumPy's fastest generator, and a normal draw is most of a cheap step.
        return np.random.Generator(np.random.SFC64(np.frombuffer(self._key, "<u4")))
