"""What the particle methods on paths share: their options, and the result of a finished run."""

import abc
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rarecore.core.method import Method, Precomputed, StateT
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.paths.events import PathEvent
from rarecore.paths.events.parts import share_tables, weigh_parts
from rarecore.paths.simulation.importance_table import Importance
from rarecore.paths.simulation.particles import Particles, StageSpec
from rarecore.paths.smc import event_samples, system
from rarecore.paths.smc.genealogy import Genealogy
from rarecore.paths.smc.system import Potential, SMCState
from rarecore.stats.ancestry import error_bar
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import CERTAIN
from rarecore.util import validate
from rarecore.util.arrays import Table
from rarecore.util.streams import Stream

# The values of the option `importance` that ask for a table of the committor.
_TABLE_KINDS = ("pde", "grid")


@dataclass(frozen=True, kw_only=True)
class PilotedState:
    """The state, between two stages, of a method that runs pilots before its particle system.

    Attributes:
        smc: The particle system that gives the estimate, or None while pilots still run.
        tuning_cost: The pilots' evaluations.
    """

    smc: SMCState | None = None
    tuning_cost: int = 0

    @property
    def done(self) -> bool:
        """Whether the particle system has finished."""
        return self.smc is not None and self.smc.done

    @property
    def evaluations(self) -> int:
        """The particle steps so far, with those of the pilots."""
        return self.tuning_cost + (self.smc.evaluations if self.smc else 0)


@dataclass(frozen=True, kw_only=True)
class ParticleMethod(Method[PathEvent, StateT], abc.ABC):
    """The base class of the methods that run on the particle system of `system.py`.

    A subclass starts from `initial_state`, calls `system.step` until the state is done, and ends
    with `make_result`.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: The importance function, which ranks the particles: "model" (the problem's own,
            or its score if it has none), "score", or the logarithm of the event's probability from
            each state and time, tabulated by "pde" or "grid".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: With `event_samples`, keep each sample's path at up to this many times, which
            runs the stages twice. 0 keeps only where and when it enters the event.
    """

    supported_problems = (PathEvent,)
    supported_targets = (Quantile, Band)
    size_option = "particles"
    particles: int = 5000
    importance: str = "model"
    event_samples: int = 0
    path_points: int = 200

    def __post_init__(self) -> None:
        importance_kinds = ("model", "score", *_TABLE_KINDS)
        self._set(
            particles=validate.count("particles", self.particles, at_least=2),
            importance=validate.choice("importance", self.importance, importance_kinds),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
            path_points=validate.count(
                "path_points, unless 0,", self.path_points, at_least=2 if self.path_points else 0
            ),
        )

    @property
    def finds_quantiles(self) -> bool:
        """Whether the method chooses its own levels, as the search for a quantile requires."""
        return False

    def memory_estimate(self, problem: PathEvent) -> int:
        """Add the sample paths to the memory of the particles."""
        kept_points = min(self.event_samples, self.particles) * self.path_points
        return super().memory_estimate(problem) + kept_points * (problem.ndim + 1)

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        """Refuse a quantile or a committor table that the method or the event does not allow."""
        if isinstance(target, Quantile):
            if not self.finds_quantiles:
                return "a quantile needs levels that the method finds itself"
            if self.needs_precomputation:
                return f'a "{self.importance}" table is for a known threshold, not for a quantile'
        if self.needs_precomputation and (need := _unmet_table_need(self.importance, problem)):
            return f'importance = "{self.importance}" needs {need}'
        return None

    @property
    def needs_precomputation(self) -> bool:
        """Whether the importance function is a table of the committor."""
        return self.importance in _TABLE_KINDS

    def precompute(self, problem: PathEvent, stream: Stream) -> Precomputed:
        """Tabulate the log committor: by the backward equation ("pde") or simulation ("grid")."""
        # Imported here since scipy.ndimage is slow to load, and only tables need it.
        from rarecore.paths.committor import grid, pde, simulated

        evaluator = grid.GridEvaluator(problem)
        solve = pde.solve if self.importance == "pde" else simulated.solve
        table = solve(evaluator, stream.generator())
        return Precomputed(table, evaluator.evaluations)

    def importance_for(self, run: Run[PathEvent]) -> Importance:
        """Return what measures the heights in this run: "model", "score" or a committor table."""
        return run.precomputed if self.needs_precomputation else self.importance

    def initial_state(self, run: Run[PathEvent]) -> SMCState:
        """Return N particles at the start, with a genealogy if sample paths are asked for."""
        keeps_paths = self.event_samples > 0 and self.path_points > 0
        state = system.init(run, self.particles)
        return replace(state, genealogy=Genealogy() if keeps_paths else None)

    def make_result(self, run: Run[PathEvent], state: SMCState, potential: Potential) -> Result:
        """Return the estimate, error bar, warnings and tables of a finished particle system.

        The estimate is the total weight of the particles that have hit the event. `error_bar`
        computes it, and finds its standard error from how unevenly the lineages contribute to it.
        For a `Band` target only the hits that stay inside the band count.

        The warnings have three sources: the problem (`BOOLEAN_STOP`), the stages (`FLAT_GUIDE`, and
        those that the method adds), and the final weights (`FEW_ANCESTORS`, `EXTINCT`, `NO_HITS`).

        Args:
            run: The run to which the state belongs.
            state: The system after its last stage.
            potential: The one that the stages used. It is needed to replay them for sample paths.
        """
        event, population, band = run.problem, state.population, run.band
        tables = diagnostic_tables(event, state)
        evaluations = state.evaluations
        counted = population.particles.hit  # The particles whose weights make up the estimate
        n_hits = int(counted.sum())

        if band and n_hits:
            overshoots, cost = _find_overshoots(run, population.particles[counted], band)
            counted[np.flatnonzero(counted)[overshoots]] = False
            evaluations += cost
        if self.event_samples and counted.any():
            tables["event_samples"], cost = event_samples.draw_samples(
                run, state, potential, counted, self.event_samples, self.path_points
            )
            evaluations += cost
        if event.parts and counted.any():
            log_weights = population.log_weights[counted]
            weights = np.exp(log_weights - log_weights.max())
            by_part = weigh_parts(event.parts, population.particles[counted], weights)
            tables |= share_tables(event.parts, by_part)
        if not band and event.is_certain(n_hits, state.evaluations):
            return Result(CERTAIN, 0, tables=tables)

        bar, final_warnings = error_bar(population.log_weights, population.ancestors, counted)
        if n_hits and not counted.any():  # The particles did not die out: all overshot the band.
            final_warnings = (Caution.NO_HITS,)
        if band:
            bar = bar.scaled(band.log_factor)
        warnings = event.standing_warnings + state.warnings + final_warnings
        return Result(bar, evaluations, warnings, tables)


def _find_overshoots(
    run: Run[PathEvent], hits: Particles, band: Band
) -> tuple[NDArray[np.bool_], int]:
    """Continue the paths that have hit. Return which reach the band's far end, and the cost."""
    far_end = band.end(run.problem.signed_threshold)
    resumed = run.problem.resume(hits, far_end)
    to_far_end = StageSpec(math.inf, "score", threshold=far_end)
    propagated = system.propagate(run, resumed, to_far_end, run.stream.child("band"))
    return propagated.particles.hit, propagated.evaluations


def _unmet_table_need(kind: str, event: PathEvent) -> str | None:
    """Say what the event lacks for a "pde" or "grid" table of its committor, or None."""
    if kind == "pde" and not event.process.has_brownian_noise:
        return "a Diffusion"
    if event.has_jumps:
        return "steps of a fixed length, which a JumpProcess does not have"
    if kind == "grid" and event.is_terminal:
        return "a HittingEvent"
    if event.horizon is None:
        return "a horizon"
    if kind == "pde" and event.ndim > 2:
        return f"a state of one or two dimensions, not {event.ndim}"
    if kind == "grid" and event.ndim > 1:
        return f"a state of one dimension, not {event.ndim}"
    return None


def diagnostic_tables(event: PathEvent, state: SMCState) -> dict[str, Table]:
    """Return the table "stages", with a row for each stage, and "tail" if there is a tail curve."""
    stages = {
        "level": np.array([_reported_level(event, spec) for spec in state.specs], np.float64),
        "success_rate": np.array(state.survivors) / len(state.population),
        "survivors": np.array(state.survivors),
        "ancestors": np.array(state.lineages),
        "evaluations": np.array(state.costs),
    }
    tables: dict[str, Table] = {"stages": stages}
    if state.tail is not None and state.tail.rows:
        tables["tail"] = state.tail.table(event.score_sign)
    return tables


def _reported_level(event: PathEvent, spec: StageSpec) -> float:
    """Return a stage's level as users see it, or NaN if the stage ended at a fixed time.

    A level on the score gets the score's own sign back, and goes no further than the threshold.
    """
    if spec.is_timed:
        return math.nan
    if not event.importance_is_score(spec.importance):
        return spec.level
    threshold = event.signed_threshold if spec.threshold is None else spec.threshold
    return event.score_sign * min(spec.level, threshold)
