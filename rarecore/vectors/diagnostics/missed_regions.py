"""Look for parts of an event that splitting has missed.

Particles follow the score, and a run shows no sign of a region to which the score does not lead.
Scouts ignore the score. Half go far out in a random direction, and half along one input, at every
rarity down to the estimate's. Their importance weights are too noisy for an estimate, but can prove
one too low. A bet on them gains nothing, on average, unless it is, so by Markov's inequality a
large gain is an alarm.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.core.run import Run
from rarecore.inputs.elliptical import unit_rows
from rarecore.inputs.radii import gaussian_radius
from rarecore.inputs.univariate.distribution import quietly
from rarecore.inputs.univariate.quantiles import Side
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

_STAKES = 0.5 ** np.arange(1, 12)[:, np.newaxis]
# One over this bounds the chance of a false alarm. In practice it is far smaller.
_ALARM = 50.0
# Nothing rarer than the estimate by more than this is tried, so a model need not be defined there.
_LOG_BEYOND = math.log(10)


@dataclass(frozen=True)
class TailProposal:
    """Their law. Either way of drawing makes a tail's log probability uniform, to -`depth`."""

    dimension: int
    depth: float

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        half = (size + 1) // 2
        latent = rng.standard_normal((2 * half, self.dimension))
        spread = (np.arange(half) + rng.random((2, half))) / half  # No input or rarity is left out.
        lengths = Side(gaussian_radius(self.dimension), True).quantiles(-self.depth * spread[0])
        latent[:half] = unit_rows(latent[:half]) * lengths[:, np.newaxis]
        rarities, ends = np.modf(2 * self.dimension * spread[1])
        axes, sides = np.divmod(ends.astype(np.int64), 2)
        lows = special.ndtri_exp(-self.depth * rarities - math.log(2))
        latent[half + np.arange(half), axes] = (1 - 2 * sides) * lows
        return np.delete(latent, rng.integers(2 * half), axis=0) if size % 2 else latent

    def log_ratios(self, points: Floats) -> Floats:
        """Their density over the normal's: a mean of 1 / (p depth), over the tails p of a point."""
        radial = -quietly(gaussian_radius(self.dimension).logsf, np.linalg.norm(points, axis=1))
        depths, depth = -special.log_ndtr(-abs(points)) - math.log(2), self.depth * (1 + 1e-6)
        depths[depths > depth], radial[radial > depth] = -np.inf, -np.inf
        along = special.logsumexp(depths, axis=1) - math.log(self.dimension)
        return np.logaddexp(radial, along) - math.log(2 * self.depth)


def check_missed_regions(
    run: Run[VectorEvent], score_kind: ScoreKind, height: float, log_most: float, spent: int
) -> tuple[tuple[Caution, ...], int]:
    """A warning if reaching the height is likelier than `log_most`, and the calls that it took.

    They are at most a thirtieth of those `spent`, beyond the first hundred points.
    """
    event = run.problem
    if not event.distribution.is_normal or not -math.inf < log_most < 0:
        return (), 0
    size = 2 * min(max(spent // event.calls_per_point(score_kind) // 60, 50), 1000)
    [(alarm, tried)] = run.map(
        _scout, [(size, score_kind, height, log_most, run.stream.child("scout"))]
    )
    return (Caution.MISSED_REGION,) * alarm, tried * event.calls_per_point(score_kind)


def _scout(
    event: VectorEvent, batch: tuple[int, ScoreKind, float, float, Stream]
) -> tuple[bool, int]:
    size, score_kind, height, log_most, stream = batch
    law = TailProposal(event.distribution.latent_ndim, _LOG_BEYOND - log_most)
    latent = law.draw(size, stream.generator())
    log_ratios = -law.log_ratios(latent) - log_most
    tried, ratios = log_ratios > -_LOG_BEYOND, np.zeros(size)
    hit = event.heights(latent[tried], score_kind) >= height
    ratios[tried] = hit * np.exp(np.minimum(log_ratios[tried], 500))
    log_gain = special.logsumexp(np.log1p(_STAKES * (ratios - 1)).sum(axis=1), b=1 / len(_STAKES))
    return bool(log_gain > math.log(_ALARM)), int(tried.sum())
