"""What `auto` holds between two stages."""

from dataclasses import dataclass

from rarecore.auto.leaps import Leaps
from rarecore.auto.production import Production
from rarecore.auto.subruns import SubRun, SubRunResult
from rarecore.auto.time_step import TimeStepCheck
from rarecore.core.method import Method
from rarecore.util.arrays import Floats


@dataclass(frozen=True)
class AutoState:
    """Where `auto` stands: in a run on few calls, among its trials, or among the production runs.

    Attributes:
        running: The sub-run that is under way, if any.
        waiting: The methods of the sub-runs that are planned, and not yet begun.
        trials: The trials that have ended.
        production: The winner and its runs, or None until it is chosen.
        discarded: The production runs of methods that degenerated, and gave way to another.
        spent: The evaluations of the sub-runs that have ended.
        done: Whether the run is over.
        time_step: The check of a diffusion's step, once the production runs have ended.
        leaps: The search for what a particle method cannot see, once one has led the trials.
        sparing: The run on few calls that came before any trial, once it has ended.
        scales: Those of a system's parts, which are measured before the first trial.
    """

    running: SubRun | None = None
    waiting: tuple[Method, ...] = ()
    trials: tuple[SubRunResult, ...] = ()
    production: Production | None = None
    discarded: tuple[SubRunResult, ...] = ()
    spent: int = 0
    done: bool = False
    time_step: TimeStepCheck | None = None
    leaps: Leaps | None = None
    sparing: SubRunResult | None = None
    scales: Floats | None = None

    @property
    def evaluations(self) -> int:
        """The cost so far, with that of the sub-run in hand."""
        return self.spent + (self.running.evaluations if self.running else 0)

    @property
    def has_leaps(self) -> bool:
        """Whether particle methods are known to miss a part of the event that matters."""
        return self.leaps is not None and self.leaps.matters

    @property
    def n_ended(self) -> int:
        """The number of sub-runs that have ended."""
        n_production = len(self.production.runs) if self.production else 0
        return len(self.trials) + n_production + len(self.discarded) + (1 if self.sparing else 0)
