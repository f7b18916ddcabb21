"""The *missed-region test*: look for a likely part of the event that a run has not seen.

Particles follow the score, so a run shows no sign of a region to which the score does not lead.
This test ignores the score, and samples far into the tails in all directions. Its importance
weights are too noisy for an estimate, but can show that one is too low.

The null hypothesis is that the probability is at most a bound p, the upper end of the run's
interval. Under it, each sample's R = indicator * importance weight / p has a mean of at most 1. For
independent samples and any betting fraction f in [0, 1], so has

    E_f = prod_i (1 + f * (R_i - 1))

The mean of E_f over several f is therefore an e-value: by Markov's inequality, it exceeds c with a
probability of at most 1 / c. The test warns if it exceeds the rejection threshold. Its samples are
in fact stratified, so that no input or tail is left out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.core.run import Run
from rarecore.inputs.elliptical import unit_rows
from rarecore.inputs.radii import gaussian_radius
from rarecore.inputs.univariate.distribution import quietly
from rarecore.inputs.univariate.quantiles import DistributionTail
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

# Derived: the test is of the interval that a result gives by default, which has this confidence.
BOUND_CONFIDENCE = 0.95
# Tuned: the test goes to tails this much rarer than the bound, in log probability, and no further.
# So a model need not be defined beyond them.
LOG_TAIL_MARGIN = math.log(10)
# Tuned: 1/2, 1/4, ..., 1/2048. The best fraction is about that of the samples that hit the missed
# region, which is unknown, and may be as low as one in `2 * _MAX_PAIRS`.
_BETTING_FRACTIONS = 0.5 ** np.arange(1, 12)[:, np.newaxis]
# Derived: it bounds the probability of a false warning by 2%. In practice that is far smaller.
_REJECTION_THRESHOLD = 50.0
# Tuned: the test draws one pair of points for this many that the run has scored, within limits. So
# it adds about a thirtieth to the cost.
_POINTS_SPENT_PER_PAIR = 60
_MIN_PAIRS = 50
_MAX_PAIRS = 1000
# Derived: keeps the exponential from overflowing.
_MAX_LOG_RATIO = 500
# Tuned: without it, rounding could give a density of 0 to a point drawn at the end of the range.
_RANGE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class TailProposal:
    """A proposal that spreads its points over all the tails of the standard normal.

    Half of the points go out in a uniform direction, to a radius r. The others are standard normal
    but for one coordinate, which is set to z or -z. The logarithm of the tail probability, which is
    P(radius > r) or P(|Z| > z), is uniform between `-log_range` and 0.

    Attributes:
        dimension: That of the latent space.
        log_range: Minus the logarithm of the smallest tail probability.
    """

    dimension: int
    log_range: float

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` latent points, stratified over the coordinates and tail probabilities."""
        half = (size + 1) // 2
        latent = rng.standard_normal((2 * half, self.dimension))
        radial_uniforms, axial_uniforms = (np.arange(half) + rng.random((2, half))) / half

        upper_tail = DistributionTail(gaussian_radius(self.dimension), True)
        radii = upper_tail.quantiles(-self.log_range * radial_uniforms)
        latent[:half] = unit_rows(latent[:half]) * radii[:, np.newaxis]

        # One uniform number picks a half-axis by its whole part, and the tail by its fraction.
        fractions, half_axes = np.modf(2 * self.dimension * axial_uniforms)
        axes, sides = np.divmod(half_axes.astype(np.int64), 2)
        lower_quantiles = special.ndtri_exp(-self.log_range * fractions - math.log(2))
        latent[half + np.arange(half), axes] = (1 - 2 * sides) * lower_quantiles
        return np.delete(latent, rng.integers(2 * half), axis=0) if size % 2 else latent

    def log_ratios(self, points: Floats) -> Floats:
        """Return the logarithm of its density over the standard normal's, at each point.

        For the radius or one coordinate, whose tail probability at the point is p, that ratio is
        1 / (p * log_range) within the range and 0 beyond. The proposal is a mixture of those.
        """
        limit = self.log_range * (1 + _RANGE_TOLERANCE)
        radial = -quietly(gaussian_radius(self.dimension).logsf, np.linalg.norm(points, axis=1))
        radial[radial > limit] = -np.inf
        by_axis = -special.log_ndtr(-abs(points)) - math.log(2)
        by_axis[by_axis > limit] = -np.inf
        axial = special.logsumexp(by_axis, axis=1) - math.log(self.dimension)
        return np.logaddexp(radial, axial) - math.log(2 * self.log_range)


def check_missed_regions(
    run: Run[VectorEvent], score_kind: ScoreKind, level: float, log_bound: float, spent: int
) -> tuple[tuple[Caution, ...], int]:
    """Test that P(height >= level) <= exp(log_bound). Return any warning, and the test's cost.

    That cost is at most a thirtieth of the evaluations `spent`, or that of a hundred points. There
    is no test for a `Density`, whose tails are unknown.
    """
    event = run.problem
    if not event.distribution.is_normal or not -math.inf < log_bound < 0:
        return (), 0
    cost_per_point = event.calls_per_point(score_kind)
    n_pairs = min(max(spent // cost_per_point // _POINTS_SPENT_PER_PAIR, _MIN_PAIRS), _MAX_PAIRS)
    # "scout" only labels a random stream. Another label would change seeded results.
    stream = run.stream.child("scout")
    batch = (2 * n_pairs, score_kind, level, log_bound, stream)
    [(is_rejected, n_scored)] = run.map(_test_bound, [batch])
    warnings = (Caution.MISSED_REGION,) if is_rejected else ()
    return warnings, n_scored * cost_per_point


def _test_bound(
    event: VectorEvent, batch: tuple[int, ScoreKind, float, float, Stream]
) -> tuple[bool, int]:
    """Return whether the e-value rejects the bound, and the number of points that were scored."""
    size, score_kind, level, log_bound, stream = batch
    proposal = TailProposal(event.distribution.latent_ndim, LOG_TAIL_MARGIN - log_bound)
    latent = proposal.draw(size, stream.generator())
    log_ratios = -proposal.log_ratios(latent) - log_bound

    # A point whose weight is far below the bound could prove nothing, so it counts as a miss.
    is_scored = log_ratios > -LOG_TAIL_MARGIN
    is_hit = event.heights(latent[is_scored], score_kind) >= level
    ratios = np.zeros(size)
    ratios[is_scored] = np.where(
        is_hit, np.exp(np.minimum(log_ratios[is_scored], _MAX_LOG_RATIO)), 0.0
    )
    log_products = np.log1p(_BETTING_FRACTIONS * (ratios - 1)).sum(axis=1)
    log_e_value = special.logsumexp(log_products, b=1 / len(_BETTING_FRACTIONS))
    return bool(log_e_value > math.log(_REJECTION_THRESHOLD)), int(is_scored.sum())
