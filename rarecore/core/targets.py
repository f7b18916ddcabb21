"""What can be asked of an event besides its probability.

Every target concerns the event's *outcome*. That is a random vector's score, or the furthest score
that a path reaches, or for a `TerminalEvent` its score at the horizon.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from rarecore.util import validate


@dataclass(frozen=True)
class Target(validate.Checked):
    """A question about an event's outcome. `name` is its `quantity` in a study file."""

    name: ClassVar[str]

    @property
    def ceiling(self) -> float:
        """The most that the answer can be."""
        return math.inf


@dataclass(frozen=True)
class Quantile(Target):
    """The threshold that is reached with a given probability.

    It is the q at which P(outcome >= q) = probability, or P(outcome <= q) for an event with
    `below`. Where the score has ties, it is the furthest value that is reached with at least that
    probability.

    Attributes:
        probability: The probability of reaching the threshold.
    """

    name: ClassVar[str] = "quantile"
    probability: float

    def __post_init__(self) -> None:
        self._set(probability=validate.number("probability", self.probability, above=0, below=1))


@dataclass(frozen=True)
class Band(Target):
    """A target that is a known factor times P(threshold <= outcome < end), for a rising score."""

    def end(self, threshold: float) -> float:
        """Return where the band ends, for a score that rises toward the event."""
        raise NotImplementedError

    @property
    def log_factor(self) -> float:
        """The logarithm of the factor that turns the band's probability into the answer."""
        return 0.0

    @property
    def ceiling(self) -> float:
        """The answer if the band were certain."""
        return math.exp(self.log_factor)


@dataclass(frozen=True)
class TailDensity(Band):
    """The outcome's mean density over a band that starts at the threshold and runs into the event.

    It is P(threshold <= outcome < threshold + width) / width, mirrored for an event with `below`.

    Attributes:
        width: The width of the band. A narrow one is nearer the density at the threshold, and
            noisier.
    """

    name: ClassVar[str] = "density"
    width: float

    def __post_init__(self) -> None:
        self._set(width=validate.number("width", self.width, above=0))

    def end(self, threshold: float) -> float:
        """Return the threshold plus the width."""
        return threshold + self.width

    @property
    def log_factor(self) -> float:
        """Minus the logarithm of the width, which turns a probability into a density."""
        return -math.log(self.width)


@dataclass(frozen=True)
class TailMass(Band):
    """The probability that the outcome equals the threshold exactly, for a score that counts."""

    name: ClassVar[str] = "mass"

    def end(self, threshold: float) -> float:
        """Return the next float, so that the band holds the threshold alone."""
        return math.nextafter(threshold, math.inf)
