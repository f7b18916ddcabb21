"""`estimate`: run one method once, in this process, and warn of any doubt about its result."""

import contextlib
import os
import warnings

from rarecore.auto.method import Auto
from rarecore.compatibility import check_fit
from rarecore.core.journal.file import JournalFile
from rarecore.core.method import Method
from rarecore.core.problem import NEARLY_CERTAIN, NEARLY_CERTAIN_ADVICE, Problem
from rarecore.core.result import Result
from rarecore.core.targets import Target
from rarecore.driver import charge_precomputation, check_functions, precompute, run_stages
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Table
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import InputError
from rarecore.util.progress import progress_line
from rarecore.util.streams import Seed, Stream
from rarecore.vectors.diagnostics.sensitivity.table import asking_for_sensitivity, describe_missing
from rarecore.vectors.problems.base import VectorProblem


def estimate(
    problem: Problem,
    method: Method | None = None,
    *,
    target: Target | None = None,
    rng: Seed = None,
    reuse: Result | None = None,
    journal: str | os.PathLike[str] | None = None,
    sensitivity: bool = False,
    progress: bool = True,
) -> Result:
    """Run one method once, in this process.

    Args:
        problem: What to estimate, such as a `StaticEvent` or a `HittingEvent`.
        method: How. By default `Auto()`, which chooses a method and runs it to an error of 5%.
        target: A `Quantile`, `TailDensity` or `TailMass`. By default, the probability.
        rng: A seed or a NumPy generator. By default, fresh entropy.
        reuse: An earlier result of `LipschitzBounds` with the same score, whose calls are then not
            made again.
        journal: A file that keeps each finished call of a simulator. A later run takes its calls
            from there, whatever its threshold, method or budget. Without `rng`, the file holds the
            seed too.
        sensitivity: Whether to add `result.tables["sensitivity"]`, which says how the probability
            of an event on a random vector depends on each input. The estimate stays the same. Only
            bounded inputs take further calls.
        progress: Whether a run of over two seconds shows a line of progress, if standard error is
            a terminal.

    Returns:
        The estimate, with its error bar, its warnings and its cost.

    Raises:
        InputError: If the method does not fit the problem. The message lists those that do.
            Also if the journal is another model's, or is no journal.
        ModelError: If one of the problem's functions returns something that it must not, or if
            its value for a row depends on other rows or on a draw that they share.
        RuntimeError: If the journal cannot be written. The calls before that are kept.

    Warns:
        UserWarning: Once, with all of the result's `warnings`, and also if the event is nearly
            certain, or an input lacks its sensitivity. Its text begins with "rarecore".
    """
    method = Auto() if method is None else method
    if validate.flag("sensitivity", sensitivity) and isinstance(problem, Problem):
        problem = asking_for_sensitivity(problem)
    check_fit(problem, method, target)
    calls = _calls_to_reuse(reuse, method)
    if journal is not None and not problem.is_simulator:
        raise InputError(
            "A journal keeps the calls of a simulator: a function of one point, on a random "
            "vector. Write the score for one point and set vectorized=False, or remove journal."
        )
    stream = Stream.from_seed(rng)
    map = None
    with one_blas_thread(), contextlib.ExitStack() as stack:
        note_stage = stack.enter_context(
            progress_line(method.name, validate.flag("progress", progress))
        )
        if journal is not None:
            assert isinstance(problem, VectorProblem)
            file = stack.enter_context(contextlib.closing(JournalFile(journal, problem.evaluators)))
            map = file.map(problem)
            if rng is None:
                question = repr((method, target, getattr(problem, "threshold", None)))
                stream = stack.enter_context(file.unseeded_stream(question))
        check_functions(problem, method, map)  # Before a precomputation can meet a fault
        precomputed = precompute(problem, method, stream)
        result = run_stages(
            problem, method, stream, map, target, precomputed, calls, note_stage=note_stage
        )
    assert isinstance(result, Result)
    _warn_of_doubts(problem, target, result)
    if sensitivity and (notice := describe_missing(problem, result)):
        warnings.warn(f"rarecore: {notice}", stacklevel=2)
    return charge_precomputation(result, precomputed)


def _calls_to_reuse(earlier: Result | None, method: Method) -> Table | None:
    """Return the table of an earlier result's calls, or raise `InputError` if it cannot serve."""
    if earlier is None:
        return None
    calls = earlier.tables.get("bounds") if isinstance(earlier, Result) else None
    if not (calls and method.reuses_calls):
        raise InputError("reuse takes a result of LipschitzBounds, for that method. Remove it.")
    return calls


def _warn_of_doubts(problem: Problem, target: Target | None, result: Result) -> None:
    """Issue the result's warnings as Python's, from the line that called `estimate`."""
    if result.warnings:
        reasons = "".join(f"\n  {each.name}: {_explain(each, result)}" for each in result.warnings)
        warnings.warn(f"rarecore has doubts about this estimate:{reasons}", stacklevel=3)
    if problem.is_probability and not target and result.estimate > NEARLY_CERTAIN:
        warnings.warn(f"rarecore: The event is {NEARLY_CERTAIN_ADVICE}", stacklevel=3)


def _explain(caution: Caution, result: Result) -> str:
    """Return a warning's sentences, with the time step to try if it asks for another."""
    step = result.tables.get("auto", {}).get("suggested_dt")
    if caution is Caution.COARSE_STEP and step is not None:
        return f"{caution} Try dt={step:g}."
    return caution
