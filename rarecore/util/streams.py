"""Random streams, named by what they are for rather than by who draws them first."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np

from rarecore.util import validate

Seed = int | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True)
class Stream:
    """A node in a tree of independent streams. Equal paths from equal seeds give equal bits."""

    _key: bytes

    @classmethod
    def from_seed(cls, seed: Seed) -> "Stream":
        if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
            return cls(np.random.default_rng(seed).bytes(32))
        return cls(b"").child(validate.count("rng, as a seed,", seed, at_least=0))

    def child(self, *names: str | int) -> "Stream":
        path = json.dumps(names).encode()
        return Stream(hashlib.blake2b(path, key=self._key, digest_size=32).digest())

    def generator(self) -> np.random.Generator:
        # SFC64 is NumPy's fastest generator, and a normal draw is most of a cheap step.
        return np.random.Generator(np.random.SFC64(np.frombuffer(self._key, "<u4")))
