"""The questions that a model of a process can be asked, which its argument `question` picks."""

from rarecore.core.problem import Problem
from rarecore.long_runs.problems import LongRunShare, MeanHittingTime
from rarecore.paths.events import Function, HittingEvent
from rarecore.paths.processes.base import Process
from rarecore.util import validate

_QUESTIONS = ("mean_time", "share", "probability")


def ask(
    question: str,
    process: Process,
    score: Function,
    threshold: float,
    horizon: float,
    *,
    below: bool = False,
    reference: float | None = None,
) -> Problem:
    """Return the mean time to the event, its long-run share, or its probability by the horizon."""
    validate.choice("question", question, _QUESTIONS)
    if question == "probability":
        return HittingEvent(process, score, threshold, horizon, below=below, reference=reference)
    kind = MeanHittingTime if question == "mean_time" else LongRunShare
    return kind(process, score, threshold, below=below, reference=reference)
