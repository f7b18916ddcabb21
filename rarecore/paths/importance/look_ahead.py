"""A proposal for Gaussian noise in any number of dimensions, by looking ahead in a linear model.

A *target* is a half-space of the event at one future step. Under the linear model, a path now
stands beta standard deviations from it, and so reaches it with probability Phi(-beta). The sum over
the targets stands for the committor. A step picks a target in proportion to its term, and shifts
the normals to their mean given that the target is reached. This is the mixture of Dupuis and Wang
(2007), with a subsolution for each target.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rarecore.jit.compiling import inlined, package_kernel
from rarecore.paths.importance import linear_model
from rarecore.paths.importance.linear_model import LinearModel
from rarecore.paths.importance.proposal import PLAIN_SHARE, Proposal
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.util.arrays import Flags, Floats, Integers

# The regression has this many paths for each unknown of a row, and some more. With fewer, its
# noise would add up over the steps of a model that is not linear.
_PATHS_PER_UNKNOWN = 3
_MIN_PATHS = 200
_MAX_FLOPS = 2e10  # For all the regressions, which then take some seconds
# Beyond this many targets, only every so many steps have any, and the weight window does the rest.
_MAX_TARGETS = 4000
# A step takes the targets of this many next steps, and a weighted sample of those further ahead.
# With fewer, its sum would be noisy. All of them would make it several times as slow.
_NEAR_STEPS = 12
_SAMPLED_BY_SHARE = 24  # About this many more are taken for their share of the probability.
# Its multiples choose that sample, so that it has no period.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_MIN_TARGET_SHARE = 1e-5  # A target is left out if it is this much less probable than another.
_LOG_NEGLIGIBLE = 7.0  # A step ignores the terms that are this far below the greatest.
_FAR_AWAY = 1e6  # Stands for beta when no target is left.
_ROWS_AT_ONCE = 1024  # With more, their distances to the targets would not stay in the cache.


@dataclass(frozen=True)
class LookAhead(Proposal):
    """Draws toward the targets.

    Attributes:
        model: The linear model.
        steps: The step count of each target, in rising order.
        normals: c, where the target is c'x >= r.
        offsets: r.
        shares: Each one's share of the sum at the start.
        is_exact: Whether the linear model also holds far from the mean.
        tables: After `prepared`: for the start and each step, and the targets still ahead, the
            slopes and intercepts of beta in the state, the slopes of c'x in the draws, and weights.
    """

    model: LinearModel
    steps: Integers
    normals: Floats
    offsets: Floats
    shares: Floats
    is_exact: bool
    tables: tuple[tuple[Floats, Floats, Floats, Floats], ...] = ()

    @property
    def name(self) -> str:
        """The proposal's name in a result."""
        return "linear"

    @property
    def is_approximate(self) -> bool:
        """Whether the model is not linear."""
        return not self.is_exact

    def prepared(self) -> "LookAhead":
        """Carry each target back through the linear model, to every earlier step."""
        if self.tables:
            return self
        slopes, gaps = self.normals.copy(), self.offsets.copy()
        variances = np.zeros(len(gaps))
        tables = []
        model = self.model
        uniforms = (np.unique(self.steps, return_inverse=True)[1] * _GOLDEN_RATIO) % 1
        step_shares = np.bincount(self.steps, self.shares)[self.steps]
        for index in reversed(range(len(model.transitions))):
            ahead = slice(np.searchsorted(self.steps, index), None)
            effects = slopes[ahead] @ model.loadings[index]
            unexplained = ((slopes[ahead] @ model.residuals[index]) * slopes[ahead]).sum(axis=1)
            variances[ahead] += (effects**2).sum(axis=1) + unexplained
            gaps[ahead] -= slopes[ahead] @ model.intercepts[index]
            slopes[ahead] = slopes[ahead] @ model.transitions[index]

            # Sample the targets, and weigh each by one over its probability of being taken.
            nearness = _NEAR_STEPS / (self.steps[ahead] - self.steps[ahead][:1] + 1)
            probabilities = np.minimum(nearness + _SAMPLED_BY_SHARE * step_shares[ahead], 1.0)
            taken = np.flatnonzero(uniforms[ahead] < probabilities)
            rows = ahead.start + taken
            # The normals are standardised, so this floor is relative. It keeps beta finite.
            scales = np.maximum(variances[rows, np.newaxis], 1e-12) ** -0.5
            beta_slopes = np.ascontiguousarray(-(scales * slopes[rows]).T)
            intercepts = scales[:, 0] * gaps[rows]
            tables.append(
                (beta_slopes, intercepts, scales * effects[taken], 1 / probabilities[taken])
            )
        return replace(self, tables=tuple(reversed(tables)))

    def log_committors(self, step: int, x: Floats, heights: Floats) -> Floats:
        """Return the log of the expected number of targets that each path will reach."""
        nothing = np.empty((len(x), 0))
        return self._mix_in_parts(step, x, nothing, np.full(len(x), np.nan))[0]

    def nearness(self, step: int, x: Floats) -> Floats:
        """Return minus the least beta. It foresees a velocity, whatever the law of the noise."""
        slopes, intercepts, *_ = self.tables[step - START]
        return -np.nan_to_num((x @ slopes + intercepts).min(axis=1, initial=_FAR_AWAY))

    def steer(
        self,
        step: int,
        x: Floats,
        heights: Floats,
        z: Floats,
        chosen: Flags,
        rng: np.random.Generator,
    ) -> Floats:
        """Shift the chosen rows toward a target each, but for the plain share."""
        picks = (rng.random(len(z)) - PLAIN_SHARE) / (1 - PLAIN_SHARE)
        return self._mix_in_parts(step, x, z, np.where(chosen, picks, -1.0))[1]

    def _mix_in_parts(
        self, step: int, x: Floats, z: Floats, picks: Floats
    ) -> tuple[Floats, Floats]:
        """Call the kernel on a few rows at a time. Return what `_mix` does."""
        slopes, intercepts, effects, weights = self.tables[step - START]
        found = np.empty((2, len(x)))
        if step == START:
            x = np.zeros((len(x), len(slopes)))
        for first in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            products = x[rows] @ slopes
            found[:, rows] = _mix(products, intercepts, effects, weights, z[rows], picks[rows])
        return found[0], found[1]


def fit_look_ahead(simulator: Simulator, earlier: Proposal, last_step: int) -> LookAhead | None:
    """Linearise along the paths of an earlier proposal. Return None if that finds no target."""
    event, layout = simulator.event, simulator.layout
    n_unknowns = event.ndim + max(layout.start_slots, layout.step_slots)
    size = _MIN_PATHS + _PATHS_PER_UNKNOWN * n_unknowns
    if size * n_unknowns**2 * last_step > _MAX_FLOPS:
        return None
    model = linear_model.linearise(simulator, earlier, size, last_step)
    if model is None:
        return None
    means, covariances = model.moments()
    times = np.array([last_step]) if event.is_terminal else np.arange(last_step + 1)
    if not np.isfinite(covariances).all():
        return None
    # The event's sides are sought at the horizon and, if none is found there, at earlier times.
    sides = np.empty((0, event.ndim))
    for step in np.unique(times[[len(times) // 4, len(times) // 2, -1]])[::-1]:
        if not len(sides):
            sides = linear_model.find_normals(simulator, means[step], covariances[step], step)
    if not len(sides):
        return None
    normals, rays = linear_model.standardise(sides, covariances[times])
    steps = np.repeat(times, len(sides))
    normals, rays = normals.reshape(len(steps), -1), rays.reshape(len(steps), -1)
    radii = linear_model.distances_to_event(simulator, means[steps], rays, steps)
    log_probabilities = special.log_ndtr(-radii)
    kept = np.flatnonzero(log_probabilities > log_probabilities.max() + math.log(_MIN_TARGET_SHARE))
    if not len(kept):
        return None
    # Carrying the targets back through the model may take a tenth of the regressions' limit.
    max_targets = min(_MAX_TARGETS, max(_MAX_FLOPS / last_step / n_unknowns**2 / 10, len(sides)))
    stride = math.ceil(len(kept) / max_targets)
    kept = kept[(steps[kept[-1]] - steps[kept]) % stride == 0]
    offsets = radii[kept] + (normals[kept] * means[steps[kept]]).sum(axis=1)
    is_exact = linear_model.holds_far_out(simulator, model, means, covariances)
    shares = special.softmax(log_probabilities[kept])
    return LookAhead(model, steps[kept], normals[kept], offsets, shares, is_exact)


@inlined
def _hazard(beta: float) -> float:
    """Return phi(beta) / Phi(-beta) for beta >= 0, within 6% (Pollak's bound)."""
    return (beta + math.sqrt(beta * beta + 8 / math.pi)) / 2


@package_kernel
def _mix(
    products: Floats, intercepts: Floats, effects: Floats, weights: Floats, z: Floats, picks: Floats
) -> Floats:
    """Return each row's log committor and log density ratio, after shifting its `z` in place.

    A row's pick is a uniform that chooses its target, or negative if it is not to be shifted.
    """
    n_rows, n_targets = products.shape
    found = np.zeros((2, n_rows))
    targets = np.empty(n_targets, np.int64)
    terms = np.empty(n_targets)
    shifts = np.empty(n_targets)
    for row in range(n_rows):
        least = np.inf
        for target in range(n_targets):
            least = min(least, products[row, target] + intercepts[target])
        if not least < 1e100:  # No target is left, or the state is not finite.
            found[0, row] = -np.inf
            continue
        # Each target's term is its weight times Phi(-beta), in units of exp(log_top).
        log_top = -(max(least, 0.0) ** 2) / 2
        limit = math.sqrt(2 * (_LOG_NEGLIGIBLE - log_top))
        count = 0
        total = 0.0
        for target in range(n_targets):
            beta = products[row, target] + intercepts[target]
            if beta <= max(limit, least):
                density = math.exp(min(-beta * beta / 2 - log_top, 0.0)) / math.sqrt(2 * math.pi)
                tail = density / _hazard(abs(beta))
                probability = tail if beta >= 0 else 1 - tail
                terms[count] = weights[target] * probability
                shifts[count] = min(density / probability, 40.0)  # Further, nothing is left.
                targets[count] = target
                total += terms[count]
                count += 1
        found[0, row] = log_top + math.log(total)
        if not z.shape[1]:
            continue

        if picks[row] >= 0:
            left = picks[row] * total - terms[0]
            index = 0
            while left >= 0 and index < count - 1:
                index += 1
                left -= terms[index]
            for slot in range(z.shape[1]):
                z[row, slot] += shifts[index] * effects[targets[index], slot]
        ratio = 0.0  # The mixture's density over the normal's, times `total`
        for index in range(count):
            exponent = 0.0
            for slot in range(z.shape[1]):
                shift = shifts[index] * effects[targets[index], slot]
                exponent += shift * (z[row, slot] - shift / 2)
            ratio += terms[index] * math.exp(min(exponent, 700.0))
        found[1, row] = math.log(PLAIN_SHARE + (1 - PLAIN_SHARE) * ratio / total)
    return found
