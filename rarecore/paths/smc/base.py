"""What the methods on the particle system share: their guide, and their conclusion."""

import abc
import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.method import Method, Precomputed, StateT
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.importance_table import Guide
from rarecore.paths.simulation.particles import StageSpec
from rarecore.paths.smc import event_samples, system
from rarecore.paths.smc.genealogy import Genealogy
from rarecore.paths.smc.system import Potential, SMCState
from rarecore.stats.ancestry import error_bar
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import CERTAIN
from rarecore.stats.resampling import representatives
from rarecore.util import validate
from rarecore.util.arrays import Table
from rarecore.util.streams import Stream

_TABLES = ("pde", "grid")


@dataclass(frozen=True, kw_only=True)
class ParticleMethod(Method[PathEvent, StateT], abc.ABC):
    """The options of every method on the particle system.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: What guides the particles: "model" (the problem's importance function, or its
            score if it has none), "score", or the logarithm of the event's chance, tabulated by
            "pde" or "grid".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: Keep each sample's path too, at up to this many times. The stages then run
            twice. 0 keeps the entrance alone.
    """

    supported_problems = (PathEvent,)
    supported_targets = (Quantile, Band)
    size_option = "particles"
    particles: int = 5000
    importance: str = "model"
    event_samples: int = 0
    path_points: int = 200

    def __post_init__(self) -> None:
        self._set(
            particles=validate.count("particles", self.particles, at_least=2),
            importance=validate.choice("importance", self.importance, ("model", "score", *_TABLES)),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
            path_points=validate.count(
                "path_points, unless 0,", self.path_points, at_least=2 if self.path_points else 0
            ),
        )

    @property
    def _finds_quantiles(self) -> bool:
        return False

    def memory_estimate(self, problem: PathEvent) -> int:
        paths = min(self.event_samples, self.particles) * self.path_points
        return super().memory_estimate(problem) + paths * (problem.ndim + 1)

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        if isinstance(target, Quantile):
            if not self._finds_quantiles:
                return "a quantile needs levels that the method finds itself"
            if self.needs_precomputation:
                return f'a "{self.importance}" table is for a known threshold, not for a quantile'
        need = _table_needs(self.importance, problem) if self.needs_precomputation else None
        return need and f'importance = "{self.importance}" needs {need}'

    @property
    def needs_precomputation(self) -> bool:
        return self.importance in _TABLES

    def precompute(self, problem: PathEvent, stream: Stream) -> Precomputed:
        # Imported here since scipy.ndimage is slow to load, and only tables need it.
        from rarecore.paths.committor import grid as lattice
        from rarecore.paths.committor import pde as backward_equation
        from rarecore.paths.committor import simulated as simulated_table

        survey = lattice.GridEvaluator(problem)
        solve = backward_equation.solve if self.importance == "pde" else simulated_table.solve
        return Precomputed(solve(survey, stream.generator()), survey.evaluations)

    def _guide(self, run: Run[PathEvent]) -> Guide:
        return run.precomputed if self.needs_precomputation else self.importance

    def _launch(self, run: Run[PathEvent]) -> SMCState:
        keeps_paths = self.event_samples and self.path_points
        state = system.launch(run, self.particles)
        return replace(state, genealogy=Genealogy() if keeps_paths else None)

    def _conclude(self, run: Run[PathEvent], state: SMCState, potential: Potential) -> Result:
        event, population, evaluations = run.problem, state.population, state.evaluations
        inside, tables = population.particles.hit, diagnostics(event, state)
        hits, band = int(inside.sum()), run.band
        certain = not band and event.is_certain(hits, evaluations)
        if band and hits:
            end = band.end(event.signed_threshold)
            resumed = event.resume(population.particles[inside], end)
            leg = StageSpec(math.inf, "score", threshold=end)
            moved = system.move(run, resumed, leg, run.stream.child("band"))
            inside[np.flatnonzero(inside)[moved.particles.hit]] = False
            evaluations += moved.evaluations
        if self.event_samples and inside.any():
            stream = run.stream.child("samples")
            log_weights = population.log_weights[inside]
            chosen, weights = representatives(log_weights, self.event_samples, stream)
            rows = np.flatnonzero(inside)[chosen]
            samples = event_samples.entrances(event, state, rows, weights)
            if self.path_points:
                paths, cost = event_samples.paths(run, state, potential, rows, self.path_points)
                samples, evaluations = {**samples, **paths}, evaluations + cost
            tables["event_samples"] = samples
        if certain:
            return Result(CERTAIN, 0, tables=tables)
        bar, warnings = error_bar(population.log_weights, population.ancestors, inside)
        if hits and not inside.any():
            warnings = (Caution.NO_HITS,)
        bar = bar.scaled(band.log_factor) if band else bar
        return Result(bar, evaluations, event.standing_warnings + state.warnings + warnings, tables)


def _table_needs(kind: str, event: PathEvent) -> str | None:
    if kind == "pde" and not event.process.has_brownian_noise:
        return "a Diffusion"
    if kind == "grid" and event.is_terminal:
        return "a HittingEvent"
    if event.horizon is None:
        return "a horizon"
    if event.ndim > (2 if kind == "pde" else 1):
        most = "one or two dimensions" if kind == "pde" else "one dimension"
        return f"a state of {most}, not {event.ndim}"
    return None


def diagnostics(event: PathEvent, state: SMCState) -> dict[str, Table]:
    levels = [
        event.score_sign
        * min(leg.level, event.signed_threshold if leg.threshold is None else leg.threshold)
        if event.is_guided_by_score(leg.guide)
        else leg.level
        for leg in state.legs
    ]
    stages = {
        "level": np.where([leg.is_timed for leg in state.legs], np.nan, levels),
        "success_rate": np.array(state.survivors) / len(state.population),
        "survivors": np.array(state.survivors),
        "ancestors": np.array(state.families),
        "evaluations": np.array(state.costs),
    }
    tables: dict[str, Table] = {"stages": stages}
    if state.tail and state.tail.rows:
        tables["tail"] = state.tail.table(event.score_sign)
    return tables
