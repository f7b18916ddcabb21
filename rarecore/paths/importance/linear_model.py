"""Approximate a model by a linear Gaussian one, and its event by half-spaces.

Each step is regressed on the state and the latent normals of a pilot's paths, which is exact for a
linear model, and is the statistical linearisation of any other.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.util.arrays import Floats

# Directions with less than this fraction of the greatest spread are taken to have none.
_MIN_RELATIVE_SPREAD = 1e-7
# The search for the event starts along this many random lines, both ways. With fewer, it would miss
# some sides of an event such as the greatest of many coordinates.
_MIN_LINES = 8
_LINES_PER_DIMENSION = 12
_SEARCH_ROUNDS = 3
_RADII = np.geomspace(0.25, 40, 16)  # The distances that it tries first, in standard deviations
_BISECTIONS = 12
_NUDGE = 1e-3  # The step of a finite difference, in standard deviations
# A model counts as linear if, this many standard deviations out, it errs by under this fraction of
# one. Without that test, a shock that the regression has never met would go unnoticed.
_FAR = 7.5
_MAX_FAR_ERROR = 0.01
_FAR_STATES = 32
_SAME_DIRECTION = 0.95  # The correlation beyond which two half-spaces count as one
# A step's time grows with the half-spaces. A terminal event has them at one step only.
_MAX_HALF_SPACES = 48
_MAX_TERMINAL_HALF_SPACES = 256


@dataclass(frozen=True)
class LinearModel:
    """The model x' = A x + b + B z + e, where the residual e is independent with covariance R.

    Each list has the start first, whose A is 0, and then one item for each step.

    Attributes:
        transitions: A.
        intercepts: b.
        loadings: B.
        residuals: R.
    """

    transitions: tuple[Floats, ...]
    intercepts: tuple[Floats, ...]
    loadings: tuple[Floats, ...]
    residuals: tuple[Floats, ...]

    def at_step(self, step: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return A, b, B and R for a path that has taken this many steps, or for `START`."""
        index = step - START
        return (
            self.transitions[index],
            self.intercepts[index],
            self.loadings[index],
            self.residuals[index],
        )

    def moments(self) -> tuple[Floats, Floats]:
        """Return the state's mean and covariance after each number of steps."""
        dimension = len(self.intercepts[0])
        means, covariances = [np.zeros(dimension)], [np.zeros((dimension, dimension))]
        for step in range(START, START + len(self.transitions)):
            a, b, loading, residual = self.at_step(step)
            means.append(a @ means[-1] + b)
            covariances.append(a @ covariances[-1] @ a.T + loading @ loading.T + residual)
        return np.array(means[1:]), np.array(covariances[1:])


def linearise(
    simulator: Simulator, proposal: Proposal, size: int, last_step: int
) -> LinearModel | None:
    """Fit the model to paths that draw from the proposal, and run on whether or not they hit.

    Return None if that takes them all out of the model's domain.
    """
    proposal = proposal.prepared()
    x = np.zeros((size, simulator.event.ndim))
    everyone = np.ones(size, bool)
    heights = np.zeros(size)  # Only a table would look at them.
    fits = []
    for step in range(START, last_step):
        z = simulator.normals(size, step)
        proposal.steer(step, x, heights, z, everyone, simulator.rng)
        moved = simulator.next_states(x, step, z)
        is_defined = np.isfinite(moved).all(axis=1)
        if not is_defined.any():
            return None
        fits.append(_regress(x[is_defined], z[is_defined], moved[is_defined]))
        moved[~is_defined] = moved[is_defined][0]
        x = moved
    return LinearModel(*zip(*fits, strict=True))


def _regress(x: Floats, z: Floats, moved: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return A, b, B and R by least squares."""
    inputs = np.column_stack([x, z])
    centre = inputs.mean(axis=0)
    spreads = inputs.std(axis=0)
    spreads[spreads <= _MIN_RELATIVE_SPREAD * abs(centre)] = np.inf
    scaled = (inputs - centre) / spreads
    change = moved - moved.mean(axis=0)
    fitted = np.linalg.lstsq(scaled, change, rcond=_MIN_RELATIVE_SPREAD)[0]
    errors = change - scaled @ fitted
    slopes = fitted.T / spreads
    intercept = moved.mean(axis=0) - slopes @ centre
    return slopes[:, : x.shape[1]], intercept, slopes[:, x.shape[1] :], errors.T @ errors / len(x)


def holds_far_out(
    simulator: Simulator, model: LinearModel, means: Floats, covariances: Floats
) -> bool:
    """Return whether the model predicts a middle step from unusual states, and for rare draws."""
    step = (len(means) - 1) // 2
    n_slots = simulator.layout.step_slots
    z = _FAR * np.concatenate([np.eye(n_slots), -np.eye(n_slots), np.zeros((_FAR_STATES, n_slots))])
    spread = simulator.rng.multivariate_normal(
        np.zeros(means.shape[1]), covariances[step], len(z), check_valid="ignore"
    )
    x = means[step] + _FAR / 2 * spread
    a, b, loading, _ = model.at_step(step)
    errors = simulator.next_states(x, step, z) - (x @ a.T + b + z @ loading.T)
    scales = np.sqrt(np.diag(covariances[step + 1])) + _MIN_RELATIVE_SPREAD * abs(means[step + 1])
    return bool((abs(errors) <= _MAX_FAR_ERROR * scales).all())


def find_normals(simulator: Simulator, mean: Floats, covariance: Floats, step: int) -> Floats:
    """Return the normals of the half-spaces that touch the event where it is nearest at a step.

    From random directions, it goes out to the event's boundary and turns to the score's gradient
    there, as the Hasofer-Lind iteration does.
    """
    dimension = len(mean)
    spreads = np.sqrt(np.diag(covariance))
    lines = simulator.rng.standard_normal(
        (max(_LINES_PER_DIMENSION * dimension, _MIN_LINES), dimension)
    )
    lines = np.concatenate([np.eye(dimension), lines]) / np.where(spreads > 0, spreads, np.inf)
    normals = np.concatenate([lines, -lines])
    tried = []
    for _ in range(_SEARCH_ROUNDS):
        normals, rays = standardise(normals, covariance)
        radii = distances_to_event(simulator, mean, rays, np.full(len(rays), step))
        # On a ray that misses the event, the gradient may still point the way.
        radii[~np.isfinite(radii)] = _RADII[len(_RADII) // 2]
        points = mean + radii[:, np.newaxis] * rays
        gradients = _gradients(simulator, points, _NUDGE * spreads, step)
        is_sloped = np.isfinite(gradients).all(axis=1) & (gradients != 0).any(axis=1)
        normals[is_sloped] = gradients[is_sloped]
        tried.append(normals)
    # The earlier rounds cover a curved boundary, of which the last finds only the nearest points.
    normals, rays = standardise(np.concatenate(tried), covariance)
    radii = distances_to_event(simulator, mean, rays, np.full(len(rays), step))
    kept: list[int] = []
    limit = _MAX_TERMINAL_HALF_SPACES if simulator.event.is_terminal else _MAX_HALF_SPACES
    for row in np.argsort(radii, kind="stable")[: np.isfinite(radii).sum()]:
        if len(kept) < limit and not (normals[kept] @ rays[row] > _SAME_DIRECTION).any():
            kept.append(row)
    return normals[kept]


def standardise(normals: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Scale each normal c so that c'x has variance 1. Return it, and the likeliest way up c'x."""
    rays = normals @ covariance
    deviations = np.sqrt(np.maximum((rays * normals).sum(axis=-1, keepdims=True), 1e-300))
    return normals / deviations, rays / deviations


def distances_to_event(
    simulator: Simulator, means: Floats, rays: Floats, steps: np.ndarray
) -> Floats:
    """Return how far along each ray the score first reaches the threshold, or inf."""

    def is_inside(radii: Floats) -> np.ndarray:
        """Return whether the points at these radii are in the event."""
        scores = simulator.model.scores(means + radii[:, np.newaxis] * rays, steps)
        return scores >= simulator.event.signed_threshold

    inside = np.array([is_inside(np.full(len(rays), radius)) for radius in _RADII])
    first = inside.argmax(axis=0)
    low, high = np.append(0.0, _RADII)[first], _RADII[first]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_past = is_inside(middle)
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return np.where(inside.any(axis=0), high, np.inf)


def _gradients(simulator: Simulator, points: Floats, nudges: Floats, step: int) -> Floats:
    """Return the score's gradient at each point by forward differences, 0 where nothing varies."""
    steps = np.full(len(points), step)
    scores = simulator.model.scores(points, steps)
    gradients = np.zeros(points.shape)
    with np.errstate(invalid="ignore"):
        for axis in np.flatnonzero(nudges):
            nudged = points.copy()
            nudged[:, axis] += nudges[axis]
            gradients[:, axis] = (simulator.model.scores(nudged, steps) - scores) / nudges[axis]
    return gradients
