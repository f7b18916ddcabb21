"""How a change of an input moves the latent normals.

The inputs are x = T(u), for standard normals u. To move x at the velocity v, u must move at a
velocity a(u) with J a = v, where J is the Jacobian of T. A shift of input i has v = e_i, and a
stretch has v = (x_i - mean_i) e_i. Here a is split into its *speeds* along straight axes.

Any a that solves J a = v will do, so the latent vector may be longer than x. All derivatives are
central differences, which spread a jump of the density over a short range, so that hits meet it.
"""

import abc
import math
from collections.abc import Callable, Sequence

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import JoinedMarginals
from rarecore.inputs.univariate.distribution import Univariate, quietly
from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.diagnostics.sensitivity.marginals import PROBES, find_dependence, transform_of

# Tuned: the step of the differences, in latent units. The relative bias is about (STEP * u)^2 / 2.
# With a smaller one, too few hits would meet a jump of the density.
STEP = 0.01
# A velocity that misses its unit target by more than this does not exist: the input is discrete or
# constant, or cannot move without another.
_MAX_RESIDUAL = 1e-6
# Derived: an input that jumps by m of its standard deviations, u of them out, has that jump's term
# wrong by (m u)^2 / 12, which is 1% for this m at u = 7. A kink changes the differences by less.
_MAX_JUMP = 0.05
# Tuned: a jump this far beyond the last hit counts too, since a run may lack its few hits there.
_JUMP_MARGIN = 0.5
_MIN_SINGULAR_VALUE = 1e-11  # Relative to the greatest. A smaller one is rounding.
_MIN_SPEED = 1e-8  # Relative to the greatest along any axis. A smaller one is rounding.

# A density that is d^(k - 1) at the distance d from an end has speeds that grow as exp(u^2 / 2k).
# So their logarithm has the second difference 1 / k at these normals, where a lognormal's has 0.
_END_PROBES = (3.0, 4.0, 5.0)
# Derived: for k up to 4, the likelihood ratio has no fourth moment, and its error is unreliable.
_MIN_END_GROWTH = 0.24
# Tuned: nor can it be trusted for a lognormal whose sigma, the slope of that logarithm, is greater.
_MAX_LOG_SLOPE = 1.1
# Derived: a window along one axis does nothing for speeds along another, whose variance is infinite
# beyond a growth of 0.5. That matters if a hit lies beyond this position.
_MAX_CROSS_GROWTH = 0.6
_NEAR_END = 1.0
# Derived: a density that rises by less, between the first and the last probe, has k above 0.94.
_MAX_LOG_DENSITY_RISE = 0.5
_END_PROBE_LINES = 15  # The median over so many lines decides.

# The speeds at given positions on the lines through some rows of points. The result has the shape
# (rows, 2, columns), with the shift first and then the stretch.
Speeds = Callable[[Floats, Integers], Floats]


class Axis(abc.ABC):
    """A direction of the latent space, along which some inputs' changes move the points.

    Attributes:
        direction: A unit vector. A point's *position* is its product with that.
        columns: The inputs whose changes may have a speed along it.
        ends: The signs of the sides on which it leads to an end of the support that matters.
        bounded_columns: The inputs whose speeds grow toward those ends.
        has_bounded_density: Whether its one input is independent of the others, and has a density
            that stays finite at those ends. The terms then have a tail index of at most 0.5.
    """

    direction: Floats
    columns: Integers
    ends: Sequence[int]
    bounded_columns: Integers
    has_bounded_density: bool = False

    @abc.abstractmethod
    def speeds(self, latent: Floats) -> Speeds:
        """Return the function that gives the speeds on the lines through these points."""

    def unsound_columns(self, latent: Floats) -> list[int]:
        """Return the inputs whose terms have no variance at these hits, whatever the calls."""
        return []

    def columns_across_jumps(self, latent: Floats) -> Integers:
        """Return the inputs whose change would carry some of these hits across a jump of T."""
        return self.columns[:0]

    def _find_ends(self, latent: Floats, sides: Sequence[int]) -> None:
        """Set `ends` to those of the sides toward which some speed grows too fast."""
        rows = np.arange(min(len(latent), _END_PROBE_LINES))
        speeds = self.speeds(latent[rows])
        grows = {}
        for side in sides:
            probed = [speeds(np.full(len(rows), side * size), rows)[:, 0] for size in _END_PROBES]
            near, middle, far = np.log(np.abs(probed))
            is_fast = (far - 2 * middle + near > _MIN_END_GROWTH) & (middle > near)
            is_fast |= np.minimum(far - middle, middle - near) > _MAX_LOG_SLOPE
            # So near an end, an input may round to that end, and then has no speed.
            is_rounded = np.isfinite(speeds(np.zeros(len(rows)), rows)[:, 0]) & np.isnan(far)
            grows[side] = (is_fast | is_rounded).mean(axis=0) > 0.5
        self.ends = [side for side in sides if grows[side].any()]
        self.bounded_columns = self.columns[sum(grows.values(), np.zeros(len(self.columns))) > 0]


class MarginalAxis(Axis):
    """The axis along which one input of a Gaussian copula moves, and no other.

    Args:
        column: The input's index.
        marginal: Its distribution.
        mean: Its mean.
        row: Its normal score is `row @ latent`.
        velocity: That of the latent point which raises this score by 1, and changes no other.
        latent: Some points of the event.
    """

    def __init__(
        self,
        column: int,
        marginal: Univariate,
        mean: float,
        row: Floats,
        velocity: Floats,
        latent: Floats,
    ) -> None:
        self.direction = velocity / np.linalg.norm(velocity)
        self.columns = np.array([column])
        self._transform = transform_of(marginal)
        self._mean = mean
        self._row = row
        limits = {-1: marginal.low, 1: marginal.high}
        self._find_ends(latent, [side for side, limit in limits.items() if math.isfinite(limit)])
        if self.ends and np.array_equal(row, velocity):
            x = self._transform(np.outer(_END_PROBES, self.ends).ravel())
            near, _, far = quietly(marginal.log_density, x).reshape(len(_END_PROBES), -1)
            self.has_bounded_density = bool((far - near < _MAX_LOG_DENSITY_RISE).all())

    def speeds(self, latent: Floats) -> Speeds:
        slope = float(self._row @ self.direction)
        offsets = latent @ (self._row - slope * self.direction)

        def speeds_at(positions: Floats, rows: Integers) -> Floats:
            before, x, after = (
                self._transform(offsets[rows] + slope * (positions + step))
                for step in (-STEP, 0.0, STEP)
            )
            shift = 2 * STEP / np.where(after > before, after - before, np.nan)
            return np.column_stack([shift, shift * (x - self._mean)])[:, :, np.newaxis]

        return speeds_at


class CoordinateAxis(Axis):
    """One latent coordinate of any inputs, whose speeds come from the Jacobian's pseudo-inverse.

    Args:
        inputs: A function of standard normals.
        free: The coordinates that may move.
        coordinate: This one.
        means: Those of the inputs.
        latent: Some points of the event.
    """

    def __init__(
        self, inputs: Inputs, free: Integers, coordinate: int, means: Floats, latent: Floats
    ) -> None:
        self.direction = np.eye(inputs.latent_ndim)[coordinate]
        self.columns = np.arange(inputs.ndim)
        self._inputs = inputs
        self._free = free
        self._coordinate = coordinate
        self._means = means
        self._find_ends(latent, (-1, 1))

    def speeds(self, latent: Floats) -> Speeds:
        def speeds_at(positions: Floats, rows: Integers) -> Floats:
            points = latent[rows]
            points[:, self._coordinate] = positions
            velocities = _right_inverses(_jacobians(self._inputs, points, self._free))
            shift = velocities[:, np.searchsorted(self._free, self._coordinate)]
            deviations = self._inputs.from_latent(points) - self._means
            return np.stack([shift, shift * deviations], axis=1)

        return speeds_at

    def columns_across_jumps(self, latent: Floats) -> Integers:
        """Return those that move along this axis, if some input jumps on it among the hits.

        The density then jumps along a surface, whose term the differences get only to first order.
        """
        positions = latent[:, self._coordinate]
        grid = np.arange(positions.min() - _JUMP_MARGIN, positions.max() + _JUMP_MARGIN, STEP)
        scanned = np.repeat(latent[:_END_PROBE_LINES], len(grid), axis=0)
        scanned[:, self._coordinate] = np.resize(grid, len(scanned))
        latent = np.r_[latent, scanned]
        x = self._inputs.from_latent(latent)
        steps = STEP * np.eye(self._inputs.latent_ndim)

        def changes(rows: Integers, coordinate: int) -> Floats:
            after, before = (latent[rows] + side * steps[coordinate] for side in (1, -1))
            forward = self._inputs.from_latent(after) - x[rows]
            backward = x[rows] - self._inputs.from_latent(before)
            return np.array([forward, backward])

        after, before = changes(np.arange(len(x)), self._coordinate)
        is_uneven = abs(after - before) > (abs(after) + abs(before)) / 2
        rows = np.flatnonzero(is_uneven.any(axis=1))[:PROBES]
        if not len(rows):
            return self.columns[:0]
        # Each input's scale is its slope on the smoother side, there or at a usual hit.
        probed = np.r_[rows, : min(len(x), PROBES)]
        slopes = [abs(changes(probed, each)).min(axis=0) / STEP for each in self._free]
        local, usual = np.split(np.linalg.norm(slopes, axis=0), [len(rows)])
        scales = np.maximum(local, np.median(usual, axis=0))
        if not (is_uneven[rows] & (abs(after - before)[rows] > _MAX_JUMP * scales)).any():
            return self.columns[:0]
        speeds = self.speeds(latent)(latent[probed] @ self.direction, probed)
        return self.columns[np.nan_to_num(speeds[:, 0]).any(axis=0)]

    def unsound_columns(self, latent: Floats) -> list[int]:
        """Return those whose speeds along other axes grow toward an end that some hit is near."""
        is_other = self._free != self._coordinate
        found = []
        for side in self.ends if is_other.any() else ():
            points = latent[side * latent[:, self._coordinate] > _NEAR_END][:_END_PROBE_LINES]
            if not len(points):
                continue
            logs = []
            for size in _END_PROBES:
                points[:, self._coordinate] = side * size
                velocities = _right_inverses(_jacobians(self._inputs, points, self._free))
                logs.append(np.log(abs(velocities[:, is_other]).max(axis=1)))
            near, middle, far = logs
            is_fast = (far - 2 * middle + near > _MAX_CROSS_GROWTH) & (middle > near)
            found += self.columns[is_fast.mean(axis=0) > 0.5].tolist()
        return found


def marginal_axes(inputs: JoinedMarginals, means: Floats, latent: Floats) -> list[Axis]:
    """Return an axis for each continuous input that can move alone."""
    is_independent = inputs.root.ndim == 1
    root = np.eye(inputs.ndim) if is_independent else inputs.root
    velocities = root if is_independent else right_inverse(root)
    return [
        MarginalAxis(column, marginal, means[column], root[column], velocities[:, column], latent)
        for column, marginal in enumerate(inputs.marginal_distributions)
        if not marginal.discrete and np.isfinite(velocities[:, column]).all()
    ]


def coordinate_axes(
    inputs: Inputs, means: Floats, latent: Floats, rng: np.random.Generator
) -> list[Axis]:
    """Return an axis for each coordinate, except those on which a discrete input depends.

    A Jacobian does not show that moving one of those changes the discrete input.
    """
    coordinates = np.arange(inputs.latent_ndim)
    points = np.r_[latent, inputs.draw_latent(len(latent), rng)]
    is_discrete = (~_jacobians(inputs, points, coordinates).any(axis=2)).any(axis=0)
    free = coordinates[~find_dependence(inputs, latent, rng)[is_discrete].any(axis=0)]
    found: list[Axis] = [CoordinateAxis(inputs, free, each, means, latent) for each in free]
    # Near its end, an input's speeds are large along every axis that it moves, and not only along
    # the one that leads there.
    bounded = sorted({column for axis in found for column in axis.bounded_columns})
    rows = np.arange(min(len(latent), _END_PROBE_LINES))
    for axis in found if bounded else ():
        speeds = axis.speeds(latent)(latent[rows] @ axis.direction, rows)
        if not axis.ends and np.nan_to_num(speeds[:, 0, bounded]).any():
            axis.ends = (-1, 1)
    return found


def right_inverse(matrix: Floats) -> Floats:
    """Return the solution a of `matrix @ a = e_i` in each column i, or NaN where there is none."""
    return _right_inverses(matrix[np.newaxis])[0]


def _right_inverses(matrices: Floats) -> Floats:
    """Return `right_inverse` of each matrix. The rows are scaled, so units do not matter."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    matrices = np.where(is_finite, matrices, 0.0)
    scales = abs(matrices).max(axis=2, keepdims=True)
    scales[scales == 0] = 1.0
    scaled = matrices / scales
    inverses = np.linalg.pinv(scaled, _MIN_SINGULAR_VALUE)
    residuals = abs(scaled @ inverses - np.eye(matrices.shape[1])).max(axis=1, keepdims=True)
    largest = abs(inverses).max(axis=1, keepdims=True)
    inverses[abs(inverses) < _MIN_SPEED * largest] = 0.0
    return np.where(residuals < _MAX_RESIDUAL, inverses / scales.transpose(0, 2, 1), np.nan)


def _jacobians(inputs: Inputs, latent: Floats, coordinates: Integers) -> Floats:
    """Return the inputs' derivatives by those coordinates, as (points, inputs, coordinates)."""
    steps = STEP * np.eye(inputs.latent_ndim)[coordinates]
    differences = [inputs.from_latent(latent + e) - inputs.from_latent(latent - e) for e in steps]
    return np.stack(differences, axis=2) / (2 * STEP)
