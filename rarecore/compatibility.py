"""Check, before any work, that a method can answer what is asked about a problem."""

from rarecore.catalog import METHODS
from rarecore.core.method import Method, keeps_hits
from rarecore.core.problem import Problem
from rarecore.core.targets import Target
from rarecore.util.errors import InputError


def check_fit(problem: Problem, method: Method, target: Target | None = None) -> None:
    """Raise `InputError` unless the method can answer the target about the problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem such as rarecore.StaticEvent, not {problem!r}.")
    if not isinstance(method, Method):
        raise InputError(
            f"Expected a method with its options, such as rarecore.Auto(), not {method!r}."
        )
    if not isinstance(target, Target | None):
        raise InputError(
            f"Expected a target such as rarecore.Quantile(probability=1e-6), not {target!r}."
        )
    # The built-in methods are sound, and so is what a subclass of one inherits.
    if not isinstance(method, tuple(METHODS.values())):
        method.check_class()
    problem.check_target(target)
    if target and keeps_hits(problem):
        raise InputError(
            f"sensitivity is for a probability, and not for a {target.name}. Remove one of the two."
        )
    reason = method.reason_to_refuse(problem, target)
    if reason:
        fitting = ", ".join(name for name, kind in METHODS.items() if _fits(problem, kind, target))
        raise InputError(
            f"{method.name} does not fit this problem: {reason}. "
            f"Methods that fit with their default options: {fitting}."
        )


def _fits(problem: Problem, kind: type[Method], target: Target | None) -> bool:
    """Return whether the method takes the problem with no options given."""
    try:
        return kind().reason_to_refuse(problem, target) is None
    except TypeError:  # It has a required option.
        return False
