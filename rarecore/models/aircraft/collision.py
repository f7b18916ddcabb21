"""The risk of a collision between aircraft whose position errors have heavy tails."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import special

from rarecore.core.result import Result
from rarecore.models.aircraft.navigation import KINDS, NavigationErrors
from rarecore.models.aircraft.pairs import Pairs, overlapping, periods
from rarecore.models.aircraft.plan import Flight, open_plan, warn_of_notes
from rarecore.models.aircraft.stretches import Stretches, find_stretches
from rarecore.models.aircraft.swept_volumes import Volumes, find_volumes, prune_pairs
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Floats, Integers, Table
from rarecore.vectors.problems.sampled_union import SampledUnion, UnionHits

# Cited: ICAO's target level of safety counts a collision as two fatal accidents.
ACCIDENTS_IN_A_COLLISION = 2
# Tuned: the numbers that one block of draws holds. More would leave the processor's cache.
_NUMBERS_IN_A_BLOCK = 2**20
# The pruning goes by an approximate risk. If the estimate is so far below it that the pruned
# stretches could hold this fraction of it, the result warns.
_MAX_PRUNED_FRACTION = 1e-3
_AXES = ("along", "across", "altitude")


class Collision(SampledUnion):
    """The union, over the pairs of a plan, of their collisions.

    It is sampled as ALOE samples half-spaces (Owen and others, 2019). A draw picks one of the
    volumes of `swept_volumes.py` by its approximate risk, and takes that pair's errors from within
    it, and all other aircraft's plainly. With N the number of stretches that have a collision,

        weight = (the volume's own weight) / (the probability of picking it) / N

    if the volume's own stretch has one, and otherwise 0. The mean weight is unbiased for the
    probability of a collision in a stretch that is not pruned.

    Attributes:
        pairs: The events of the union.
        errors: The distribution of each aircraft's errors.
        size: The diameter and the height within which two aircraft collide.
        stretches: Those that are not pruned.
        pair_of: The index of each one's pair.
        volumes: Their swept volumes.
        choices: The probability of picking each volume.
        cumulative: Their running sum, which `rng.choice` would take anew for every block.
        log_pruned_bound: Bounds the log probability of the collisions that are left out.
    """

    pairs: Pairs
    errors: NavigationErrors
    size: tuple[float, float]
    stretches: Stretches
    pair_of: Integers
    volumes: Volumes
    choices: Floats
    cumulative: Floats
    log_pruned_bound: float = -math.inf

    def __init__(
        self, flights: Sequence[Flight], errors: NavigationErrors, diameter: float, height: float
    ) -> None:
        super().__init__()
        pairs = Pairs(flights, overlapping(periods(flights)))
        self._set(pairs=pairs, errors=errors, size=(diameter, height))
        self.with_labels(
            event=pairs.names,
            flight=[flight.name for flight in flights],
            coordinate=[f"{flight.name} {axis}" for flight in flights for axis in _AXES],
        )
        if self.is_impossible:
            return
        is_kept, log_pairs_bound = prune_pairs(pairs, errors, diameter, height)
        stretches = find_stretches(flights, pairs.aircraft[is_kept])
        volumes, log_volumes_bound = find_volumes(stretches, errors, diameter, height)
        kept, places = np.unique(volumes.stretch, return_inverse=True)
        volumes = replace(volumes, stretch=places)
        pair_of = pairs.index_of(stretches.aircraft[kept])
        choices = _choice_probabilities(volumes, pair_of)
        cumulative = np.cumsum(choices)
        self._set(
            stretches=stretches[kept],
            pair_of=pair_of,
            volumes=volumes,
            choices=choices,
            cumulative=cumulative / cumulative[-1],
            log_pruned_bound=float(np.logaddexp(log_pairs_bound, log_volumes_bound)),
        )

    @property
    def n_events(self) -> int:
        """The number of pairs that fly at the same time."""
        return len(self.pairs.aircraft)

    @property
    def ndim(self) -> int:
        """The number of inputs: three errors for each aircraft."""
        return len(_AXES) * len(self.pairs.flights)

    @property
    def block_size(self) -> int:
        """The most draws to make at once."""
        return math.ceil(_NUMBERS_IN_A_BLOCK / (len(self.stretches) + self.ndim))

    @property
    def label_tables(self) -> Mapping[str, Table]:
        """The table "labels", which has "event_name" even if there is no pair to name."""
        return {"labels": {"event_name": np.empty(0, str), **super().label_tables["labels"]}}

    def draw(self, size: int, rng: np.random.Generator, conditional: bool) -> UnionHits:
        """Draw every aircraft's errors, and return the draws that have a collision."""
        errors = self.errors.draw(size, len(self.pairs.flights), rng)
        log_weights = np.zeros(size)
        if conditional:
            chosen = np.searchsorted(self.cumulative, rng.random(size), side="right")
            volumes = self.volumes[chosen]
            aircraft = self.stretches.aircraft[volumes.stretch]
            errors[np.arange(size)[:, np.newaxis], aircraft], log_weights = volumes.draw(rng)

        samples, stretches = self.stretches.collisions(errors, *self.size)
        rows = np.unique(samples)
        if conditional:
            # A draw counts only if the stretch of its own volume has a collision.
            rows = np.sort(samples[stretches == volumes.stretch[samples]])
            rows = rows[log_weights[rows] > -np.inf]
            log_weights[rows] -= np.log(self.choices[chosen[rows]] * np.bincount(samples)[rows])

        is_counted = np.isin(samples, rows)
        hits = np.searchsorted(rows, samples[is_counted])
        keys = np.unique(hits * self.n_events + self.pair_of[stretches[is_counted]])
        points = errors[rows].reshape(len(rows), self.ndim)
        return UnionHits(rows, points, log_weights[rows], *np.divmod(keys, self.n_events))

    def annotate(self, result: Result) -> Result:
        """Add the table "traffic", with the risk for a flight hour and the bound on the pruning."""
        table = self.pairs.table(result.tables.get("union", {}).get("risk_share"))
        hours = float(table["flight_hours"])
        factor = ACCIDENTS_IN_A_COLLISION / hours if hours else math.nan
        table = {
            **table,
            "risk_per_flight_hour": np.array(factor * result.estimate),
            "risk_per_flight_hour_error": np.array(factor * result.std_error),
            "pruned_bound": np.array(math.exp(self.log_pruned_bound)),
        }
        warnings = result.warnings
        log_tolerated = result.log_estimate + math.log(_MAX_PRUNED_FRACTION)
        if -math.inf < log_tolerated < self.log_pruned_bound:
            warnings += (Caution.MISSED_REGION,)
        return replace(result, warnings=warnings, tables={**result.tables, "traffic": table})


def _choice_probabilities(volumes: Volumes, pair_of: Integers) -> Floats:
    """Return the probability of picking each volume: the mean of two guesses at its share.

    One is its approximate risk. But a pair at equal velocities that collides does so in all its
    stretches, and would take nearly all draws from the other pairs. So the second guess divides
    the risk of the box at a stretch's start by the number of the pair's stretches.
    """
    repeats = np.where(volumes.is_initial, np.bincount(pair_of)[pair_of[volumes.stretch]], 1)
    guesses = special.softmax([volumes.log_risks, volumes.log_risks - np.log(repeats)], axis=1)
    return guesses.mean(axis=0)


def aircraft_collision(
    plan: Path | None = None,
    horizontal_error: float = 4.0,
    vertical_error: float = 145.0,
    tails: str = "laplace",
    gross_share: float = 0.0,
    gross_error: float = 30.0,
    diameter: float = 0.032,
    height: float = 55.0,
) -> Collision:
    """Two aircraft collide: they come within the diameter and the height at the same time.

    Each follows its plan with three independent and constant errors: along its present track,
    across it, and in altitude. The result has each pair's share, and the risk for a flight hour.
    The methods that fit are `auto`, `aloe` and `monte_carlo`.

    Args:
        plan: A CSV flight plan. By default, two aircraft that cross at right angles.
        horizontal_error: Holds 95% of the errors along each horizontal axis, in nautical miles.
        vertical_error: Holds 95% of the errors in altitude, in feet.
        tails: The errors' distribution: "laplace" or "gaussian".
        gross_share: The probability that an aircraft's error across its track is a gross one.
        gross_error: The scale of a gross error, which is a Laplace one, in nautical miles.
        diameter: An aircraft's diameter, in nautical miles.
        height: An aircraft's height, in feet.
    """
    errors = NavigationErrors.containing(
        validate.choice("tails", tails, KINDS),
        validate.number("horizontal_error", horizontal_error, above=0),
        validate.number("vertical_error", vertical_error, above=0),
        validate.number("gross_share", gross_share, at_least=0, at_most=1),
        validate.number("gross_error", gross_error, above=0),
    )
    diameter = validate.number("diameter", diameter, above=0)
    height = validate.number("height", height, above=0)
    loaded = open_plan(plan)
    warn_of_notes(loaded, stacklevel=2)
    collision = Collision(loaded.flights, errors, diameter, height)
    return collision.with_notes([loaded.summary, *loaded.notes])
