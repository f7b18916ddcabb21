"""Find the regions that carry the answer, before any mixture has been sampled."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.run import Run
from rarecore.core.targets import Quantile
from rarecore.stats.resampling import resample
from rarecore.util.arrays import Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.importance.mixture import clusters as regions
from rarecore.vectors.importance.mixture import gaussians
from rarecore.vectors.importance.mixture.clusters import Region
from rarecore.vectors.importance.mixture.gaussians import Gaussians
from rarecore.vectors.importance.mixture.mode_search import explore
from rarecore.vectors.importance.pilot import Adaptive, Pilot
from rarecore.vectors.mcmc.rejuvenation import ParticleSet, rejuvenate
from rarecore.vectors.problems.base import ScoreKind, VectorProblem
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.splitting import system as ascent
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation
from rarecore.vectors.splitting.system import SplittingState

MOST_PARTS = 32
# A quantile's mixture is fitted to an event this many times as likely.
_SHORT = 2.0
_LOG_NEGLIGIBLE = math.log(1e-4)
_MOST_EXPEDITIONS, _FEW_NEW, _MOST_REGIONS = 3, 3, 400
_MOST_STIRRED, _MOST_MOVES, _FORGOTTEN = 12, 24, 0.25
# Plain draws that find the integrand 0 everywhere are given up after this many for each particle.
_MOST_DRAWS = 50


@dataclass(frozen=True)
class Approach:
    """The way to the optimal density: climbs for an event, and tempering for an integrand."""

    climbs: tuple[SplittingState, ...] = ()
    pilot: Pilot | None = None
    done: bool = False

    @property
    def evaluations(self) -> int:
        climbed = sum(climb.evaluations for climb in self.climbs)
        return climbed + (self.pilot.cloud.evaluations if self.pilot else 0)


@dataclass(frozen=True)
class Found:
    """What an approach has found.

    Attributes:
        cloud: Points of about the optimal density, all of the same weight.
        log_mass: Its estimate of a probability, which may be too low. NaN if it has none.
        height: That of the event, or the one chosen for a quantile.
    """

    cloud: ParticleSet
    log_mass: float = math.nan
    height: float = math.nan


def start(run: Run[Any], size: int) -> Approach:
    """A union's events are climbed one by one, since their scores may be in any units."""
    event = run.problem
    if not isinstance(event, VectorEvent):
        return Approach(pilot=Adaptive(size).start(run))
    gauges: list[ScoreKind] = [event.score_kind_for(run.target)]
    if isinstance(event, Union) and not run.target and 1 <= event.possible.sum() <= MOST_PARTS:
        gauges = list(map(int, np.flatnonzero(event.possible)))
    each = max(size // len(gauges), size // 4)
    return Approach(
        tuple(ascent.launch(_of_part(run, score_kind), each, score_kind) for score_kind in gauges)
    )


def advance(run: Run[Any], state: Approach, size: int) -> Approach:
    if state.pilot:
        pilot = Adaptive(size).advance(run, state.pilot)
        cloud = pilot.cloud
        barren = len(cloud.heights) < size and cloud.evaluations > _MOST_DRAWS * size
        arrived = len(cloud.heights) == size and cloud.beta == 1 and cloud.moves >= 3
        return Approach(pilot=pilot, done=pilot.done or barren or arrived)

    def goes_on(climbs: tuple[SplittingState, ...]) -> list[bool]:
        best = max((c.stages[-1].log_mass for c in climbs if c.done), default=-math.inf)
        return [not climb.done and climb.log_mass > best + _LOG_NEGLIGIBLE for climb in climbs]

    climbs = tuple(
        SubsetSimulation()._explore(_of_part(run, climb.score_kind), climb) if goes else climb
        for climb, goes in zip(state.climbs, goes_on(state.climbs), strict=True)
    )
    return Approach(climbs, done=not any(goes_on(climbs)))


def short_of(target: Quantile) -> Quantile:
    return Quantile(min(_SHORT * target.probability, (1 + target.probability) / 2))


def _of_part(run: Run[Any], score_kind: ScoreKind) -> Run[Any]:
    target = short_of(run.target) if isinstance(run.target, Quantile) else run.target
    return replace(run, stream=run.stream.child("climb", score_kind), target=target)


def found(run: Run[Any], state: Approach) -> Found:
    if state.pilot:
        return Found(replace(state.pilot.cloud, evaluations=0, beta=1.0))
    height, first = run.problem.signed_threshold, state.climbs[0]
    if isinstance(run.target, Quantile):
        share = math.exp(min(math.log(short_of(run.target).probability) - first.log_mass, 0))
        height = float(np.quantile(first.heights, 1 - share, method="higher"))
    parts = [(climb, climb.heights >= height) for climb in state.climbs]
    latent = np.concatenate([climb.latent[inside] for climb, inside in parts])
    heights = np.concatenate([climb.heights[inside] for climb, inside in parts])
    logs = [np.full(inside.sum(), climb.log_weight) for climb, inside in parts]
    cloud = ParticleSet(latent, heights, 0, steps={"plain": first.step})
    if not len(latent):
        return Found(cloud, height=height)
    if len(parts) > 1:
        cloud = cloud.copies(resample(np.concatenate(logs), len(latent), run.stream)[0])
    return Found(cloud, max(map(log_sum, logs)), height)


def regions_of(
    run: Run[VectorProblem], first: Found, size: int, budget: int
) -> tuple[list[Region], int]:
    """The cloud's regions and the explorers', and the calls that it took."""
    cloud, log_mass = first.cloud, first.log_mass
    known, spent = _divided(run, cloud, run.stream.child("known"), budget // 2)
    for number in range(_MOST_EXPEDITIONS):
        law = gaussians.mixture(known, evenly=1.0) if known else None
        if law and math.isnan(log_mass):
            logs = run.problem.log_potential(cloud.heights) - law.log_ratios(cloud.latent)
            log_mass = float(np.median(logs))
        away = replace(run, stream=run.stream.child("away", number))
        new, calls = expedition(away, law, log_mass, size, budget - spent)
        known, spent = known + [replace(r, log_mass=r.log_mass - 1) for r in new], spent + calls
        # A few new regions leave few others; many are a sample of more.
        if len(new) <= _FEW_NEW or not law or spent + calls > budget or len(known) > _MOST_REGIONS:
            break
    return known, spent


def expedition(
    run: Run[VectorProblem], law: Gaussians | None, log_mass: float, size: int, budget: int
) -> tuple[list[Region], int]:
    """The regions that the law lacks, with masses that sum to 1, and the calls that it took."""
    cloud = explore(run, size * 3 // 4, law, log_mass, run.stream)
    new, calls = _divided(run, cloud, run.stream.child("new"), (budget - cloud.evaluations) // 2)
    return new, cloud.evaluations + calls


def _divided(
    run: Run[VectorProblem], cloud: ParticleSet, stream: Stream, budget: int
) -> tuple[list[Region], int]:
    """In many dimensions, a few chains' points tell little of a mean until they are stirred."""
    if not len(cloud.latent):
        return [], 0
    first = _compact(cloud.latent, 0.0)
    if cloud.latent.shape[1] <= regions.FEW_INPUTS or len(first) > _MOST_STIRRED:
        return first, 0
    labels = regions.nearest(cloud.latent, np.array([region.mean for region in first]))
    divided, spent = [], 0
    for index, rows in enumerate(regions.groups(labels)):
        part = _stirred(run, cloud.copies(rows), stream.child(index), budget - spent)
        divided += _compact(part.latent, math.log(len(rows) / len(labels)))
        spent += part.evaluations
    return regions.joined(divided), spent


def _compact(points: Floats, log_mass: float) -> list[Region]:
    return regions.joined(regions.halved(regions.by_axis(Region.of_chains(points, log_mass))))


def _stirred(
    run: Run[VectorProblem], cloud: ParticleSet, stream: Stream, budget: int
) -> ParticleSet:
    """Copies that have moved until they have forgotten their starts, or for long enough."""
    size = max(300, 5 * cloud.latent.shape[1])
    cloud = replace(cloud, evaluations=0)
    if run.problem.evaluation_cost(8 * size) > budget:
        return cloud
    cloud = cloud.copies(resample(np.zeros(len(cloud.latent)), size, stream)[0])
    while (
        cloud.moves < _MOST_MOVES
        and cloud.evaluations + run.problem.evaluation_cost(4 * size) <= budget
    ):
        cloud = rejuvenate(run, cloud, stream.child("stir", cloud.moves))
        if np.mean(cloud.autocorrelations) < _FORGOTTEN:
            break
    return cloud
