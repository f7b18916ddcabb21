"""The sets of errors that lead to a collision, and an importance sampler for each.

A pair collides if its relative position enters a cylinder. A box holds that cylinder, with its
front facing the relative motion. In a stretch, the pair is in the box from the start, or enters
through the front, or through the top or bottom. In each of these three cases the relative error
lies in a parallelepiped, the *volume* that the box or a face sweeps:

    centre + sum_i x_i shift_i + sum_j u_j edge_j = 0,    for some u in [-1, 1]^3

With u uniform, the volume's probability is its size times the density of that sum at zero, which
`saddle_points.py` bounds, approximates and samples. A volume is taken once for each choice of which
of the two aircraft have a gross error.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from rarecore.models.aircraft import saddle_points
from rarecore.models.aircraft.geometry import to_the_left
from rarecore.models.aircraft.navigation import ACROSS, LAPLACE, UNIFORM, UP, NavigationErrors
from rarecore.models.aircraft.pairs import Pairs
from rarecore.models.aircraft.stretches import Stretches, find_stretches
from rarecore.util.arrays import Flags, Floats, Integers

# Each of three rounds of pruning may drop this fraction of the approximate risk, by its bounds.
_NEGLIGIBLE = 3e-7
# A round before those drops whole pairs, and may take this. All four stay under a millionth.
_NEGLIGIBLE_PAIRS = 1e-7
# Tuned: the pairs with the greatest bounds, which are always cut into stretches. With fewer, the
# riskiest may not be among them, and less is pruned. benchmarks/sector_scaling.py times that.
_LEADING_PAIRS = 1000
# Tuned: the stretches with the greatest bounds, which give the first approximate risk. With fewer,
# it may be far too low, so that less is pruned and the model takes longer to build.
_LEADING_STRETCHES = 200
# Tuned: the stretches that are tilted at once. All of a day's traffic would take gigabytes.
_STRETCHES_IN_A_BLOCK = 1000
_MAX_VOLUMES_A_STRETCH = 12  # Three swept volumes, with four choices of gross errors
_N_ERRORS = 6


@dataclass(frozen=True)
class Volumes:
    """Swept volumes, each with its tilt.

    Attributes:
        stretch: The index of each one's stretch.
        is_initial: Whether it is the box at the stretch's start, which no motion has swept.
        scales: Those of the pair's six errors.
        centres, columns, kinds, tilts, is_solved: The sum, as `saddle_points.py` takes it.
        log_factors: The log of its size times the probability of its choice of gross errors.
        log_bounds: An upper bound on the log of its probability.
        log_risks: The saddle-point approximation of that.
    """

    stretch: Integers
    is_initial: Flags
    scales: Floats
    centres: Floats
    columns: Floats
    kinds: Integers
    tilts: Floats
    is_solved: Flags
    log_factors: Floats
    log_bounds: Floats
    log_risks: Floats

    def __getitem__(self, rows: Integers | Flags) -> "Volumes":
        return Volumes(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Volumes"]) -> "Volumes":
        """Return the volumes of all the parts."""
        names = [field.name for field in fields(Volumes)]
        return Volumes(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the pair's errors in each volume, and log weights whose mean is its risk."""
        values, log_weights = saddle_points.draw_at_zero(
            self.centres, self.columns, self.kinds, self.tilts, self.is_solved, rng
        )
        errors = values[:, :_N_ERRORS] * self.scales
        return errors.reshape(-1, 2, 3), log_weights + self.log_factors


def prune_pairs(
    pairs: Pairs, errors: NavigationErrors, diameter: float, height: float
) -> tuple[Flags, float]:
    """Flag the pairs that may matter, and return the log of a bound on the risk of all others.

    A pair has fewer stretches than its two flights have rows, and in none is it nearer than the
    boxes that hold its tracks. So the bound of a stretch at those gaps, times the rows, holds.
    """
    if len(pairs.aircraft) <= _LEADING_PAIRS:
        return np.ones(len(pairs.aircraft), np.bool_), -math.inf
    log_bounds = _log_gap_bounds(pairs.box_gaps(), errors, diameter, height)
    is_leading = log_bounds >= np.partition(log_bounds, -_LEADING_PAIRS)[-_LEADING_PAIRS]
    stretches = find_stretches(pairs.flights, pairs.aircraft[is_leading])
    log_risk = _leading_volumes(stretches, errors, diameter, height)[0].log_risks.max()
    n_rows = np.array([len(flight.times) for flight in pairs.flights])
    log_bounds += np.log(n_rows[pairs.aircraft].sum(axis=1))
    is_kept = is_leading | _flag_needed(log_bounds, math.log(_NEGLIGIBLE_PAIRS) + log_risk)
    return is_kept, float(np.logaddexp.reduce(log_bounds[~is_kept]))


def find_volumes(
    stretches: Stretches, errors: NavigationErrors, diameter: float, height: float
) -> tuple[Volumes, float]:
    """Return the volumes that matter, and the log of a bound on the probability of all others."""
    first_volumes, log_bounds = _leading_volumes(stretches, errors, diameter, height)
    # Many stretches may stand for one collision, so the greatest risk is taken and not their sum.
    log_allowance = math.log(_NEGLIGIBLE) + first_volumes.log_risks.max()
    is_kept = _flag_needed(log_bounds, log_allowance)
    is_kept[first_volumes.stretch[first_volumes.log_risks.argmax()]] = True

    rows = np.flatnonzero(is_kept)
    log_floor = log_allowance - math.log(_MAX_VOLUMES_A_STRETCH * len(rows))
    parts, dropped = [], [log_bounds[~is_kept]]
    for block in np.array_split(rows, math.ceil(len(rows) / _STRETCHES_IN_A_BLOCK)):
        part = _tilt_volumes(stretches, block, errors, diameter, height, log_floor)
        is_small = part.log_bounds < log_floor
        parts.append(part[~is_small])
        dropped.append(part.log_bounds[is_small])
    volumes = Volumes.join(parts)
    matters = _flag_needed(volumes.log_bounds, log_allowance)
    dropped.append(volumes.log_bounds[~matters])
    return volumes[matters], float(np.logaddexp.reduce(np.concatenate(dropped)))


def _log_gap_bounds(
    gaps: tuple[Floats, Floats], errors: NavigationErrors, diameter: float, height: float
) -> Floats:
    """Bound the log probability of a collision in stretches with these distances and heights."""
    distances, heights = gaps
    return errors.log_tail_bounds(
        np.maximum(distances - diameter, 0), np.maximum(heights - height, 0)
    )


def _leading_volumes(
    stretches: Stretches, errors: NavigationErrors, diameter: float, height: float
) -> tuple[Volumes, Floats]:
    """Return the volumes of the stretches with the greatest bounds, and every stretch's bound."""
    log_bounds = _log_gap_bounds(stretches.least_gaps(), errors, diameter, height)
    leading = np.argsort(-log_bounds, kind="stable")[:_LEADING_STRETCHES]
    return _tilt_volumes(stretches, leading, errors, diameter, height, -math.inf), log_bounds


def _flag_needed(log_bounds: Floats, log_allowance: float) -> Flags:
    """Flag all but the least bounds, as many of them as sum to less than the allowance."""
    order = np.argsort(log_bounds, kind="stable")
    is_needed = np.empty(len(order), np.bool_)
    is_needed[order] = np.logaddexp.accumulate(log_bounds[order]) >= log_allowance
    return is_needed


def _tilt_volumes(
    stretches: Stretches,
    rows: Integers,
    errors: NavigationErrors,
    diameter: float,
    height: float,
    log_floor: float,
) -> Volumes:
    """Return the volumes of some stretches. Those bounded below the floor are left unfinished."""
    chosen = stretches[rows]
    centres, edges = _parallelepipeds(chosen, diameter, height)
    log_sizes = math.log(8) + np.linalg.slogdet(edges)[1]  # They are three half-edges.
    scales, kinds, log_probabilities = _gross_choices(errors)
    # A face that does not move sweeps no volume.
    is_swept = np.broadcast_to(np.isfinite(log_sizes), (len(scales), *log_sizes.shape))
    choice, face, row = np.nonzero(is_swept)

    centres = centres[face, row]
    kinds, log_probabilities = kinds[choice], log_probabilities[choice]
    shifts = chosen.shifts[row] * scales[choice, :, np.newaxis]
    columns = np.concatenate([shifts, edges[face, row]], axis=1)
    tilts, values = saddle_points.find_tilts(centres, columns, kinds, log_floor - log_probabilities)
    log_densities, is_solved = saddle_points.describe_spread(columns, kinds, tilts)
    log_bounds = log_probabilities + saddle_points.log_bounds(kinds, tilts, values)
    log_factors = log_probabilities + log_sizes[face, row]
    return Volumes(
        stretch=rows[row],
        is_initial=face == 0,
        scales=scales[choice],
        centres=centres,
        columns=columns,
        kinds=kinds,
        tilts=tilts,
        is_solved=is_solved,
        log_factors=log_factors,
        log_bounds=log_bounds,
        log_risks=np.minimum(log_factors + values + log_densities, log_bounds),
    )


def _parallelepipeds(stretches: Stretches, diameter: float, height: float) -> tuple[Floats, Floats]:
    """Return the centres (3, n, 3) and half-edges (3, n, 3, 3) of the box, front and top."""
    forward, sideways, upward = np.zeros((3, len(stretches), 3))
    forward[:, :2] = diameter * stretches.directions
    sideways[:, :2] = to_the_left(forward[:, :2])
    upward[:, UP] = np.where(stretches.travel[:, UP] < 0, -height, height)
    half_way = stretches.travel / 2
    middle = stretches.start + half_way
    centres = np.array([stretches.start, middle + forward, middle + upward])
    edges = np.array(
        [[forward, sideways, upward], [half_way, sideways, upward], [forward, sideways, half_way]]
    )
    return centres, edges.swapaxes(1, 2)


def _gross_choices(errors: NavigationErrors) -> tuple[Floats, Integers, Floats]:
    """Return, for each choice of gross errors, the six scales, nine kinds and log probability."""
    scales, kinds, log_probabilities = [], [], []
    for is_gross in itertools.product((False, True), repeat=2):
        probabilities = np.where(is_gross, errors.gross_share, 1 - errors.gross_share)
        if probabilities.all():
            gross = 3 * np.flatnonzero(is_gross) + ACROSS
            scales.append(np.tile([errors.horizontal, errors.horizontal, errors.vertical], 2))
            scales[-1][gross] = errors.gross
            kinds.append(np.array([errors.kind] * _N_ERRORS + [UNIFORM] * 3))
            kinds[-1][gross] = LAPLACE
            log_probabilities.append(np.log(probabilities).sum())
    return np.array(scales), np.array(kinds), np.array(log_probabilities)
