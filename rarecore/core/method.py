"""The interface between a method and whatever executes it.

A method is a frozen set of options and three functions: `init` makes a state, `step` takes it one
stage further, and `finalize` turns the last state into a result. A state holds plain arrays and
numbers, so a run can be saved between any two stages, and continued in another process.
"""

import abc
import dataclasses
import inspect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from rarecore.core.problem import Event, Problem
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, ProblemT, Run
from rarecore.core.targets import Quantile, Target
from rarecore.util import validate
from rarecore.util.errors import InputError
from rarecore.util.streams import Stream

# Marks, in a field's metadata, an option that a study file gives as "file.py:function". The
# mark's value lists the function's arguments.
USER_FUNCTION = "user_function"

# With fewer batches in a stage, sending them to workers costs more than it saves.
_MIN_BATCHES_TO_SPREAD = 4
# Beside its coordinates, a particle holds about this many numbers: a height, a weight, an ancestor.
_NUMBERS_PER_PARTICLE = 3


class State(Protocol):
    """Where a run stands between two stages."""

    @property
    def done(self) -> bool:
        """Whether no stage is left."""


StateT = TypeVar("StateT", bound=State)


@dataclass(frozen=True)
class Precomputed:
    """Something that is computed once for all the replicates of a method on a problem.

    Attributes:
        value: What each replicate gets as `Run.precomputed`.
        evaluations: What it cost, in model calls or particle steps.
        cpu_seconds: What it cost in processor time.
    """

    value: Any
    evaluations: int
    cpu_seconds: float = 0.0


class Stepper(abc.ABC, Generic[ProblemT, StateT]):
    """The stages of a run. A method is usually its own stepper."""

    @abc.abstractmethod
    def init(self, run: Run[ProblemT]) -> StateT:
        """Return the state before the first stage."""

    @abc.abstractmethod
    def step(self, run: Run[ProblemT], state: StateT) -> StateT:
        """Return the state one stage later. It is called until the state is `done`."""

    @abc.abstractmethod
    def finalize(self, run: Run[ProblemT], state: StateT) -> Result:
        """Return the result that the last state gives."""


class _SnakeCaseName:
    """The default of `Method.name`: "my_method" for the class `MyMethod`."""

    def __get__(self, method: object, owner: type) -> str:
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", owner.__name__).lower()


@dataclass(frozen=True, kw_only=True)
class Method(validate.Checked, Stepper[ProblemT, StateT]):
    """A way to estimate. Pass one to `rarecore.estimate`, or name it in a study file.

    To write your own, subclass it as a `@dataclass(frozen=True, kw_only=True)` whose fields are the
    options. Declare `supported_problems`, and define `init`, `step` and `finalize`. The manual's
    page "Your own method" has a skeleton.

    A class declares these as class variables, which are no options:

    - `supported_problems`: the classes of the problems that it can take.
    - `supported_targets`: the classes of the targets that it can give, beside the problem's own
      probability or expectation. By default, none.
    - `supports_payoff`: whether it weighs an event by the `payoff` of a `HalfSpaceUnion`.
    - `size_option`: the name of the option that sets the amount of work, if there is one. Override
      `sample_size` and `with_sample_size` if the work is not proportional to it.
    - `tuned_options`: the names of the options that `with_tuning` sets, and None leaves untuned.
    - `reuses_calls`: whether a run of a larger size starts with the calls of a smaller one. A store
      then lets `size_option` be raised, and repeats its runs with the calls of its journal.
    - `gives_bounds`: whether its interval is a pair of bounds, which replicates do not narrow.
    """

    name: ClassVar[str] = _SnakeCaseName()  # type: ignore[assignment]
    supported_problems: ClassVar[Sequence[type[Problem]]] = ()
    supported_targets: ClassVar[Sequence[type[Target]]] = ()
    supports_payoff: ClassVar[bool] = False
    size_option: ClassVar[str | None] = None
    tuned_options: ClassVar[Sequence[str]] = ()
    reuses_calls: ClassVar[bool] = False
    gives_bounds: ClassVar[bool] = False
    # Whether its results hand over their weighted hits, as only some built-in methods' do
    _gives_hits: ClassVar[bool] = False

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        if not options.keys() <= cls.__dataclass_fields__.keys():
            cls.check_class()  # The class may be at fault, and not the call.
        return super().__new__(cls, *arguments, **options)

    @classmethod
    def check_class(cls) -> None:
        """Raise `InputError` if a user's subclass of `Method` has one of the usual faults."""
        name = cls.__name__
        annotated = inspect.get_annotations(cls)
        options = [option.name for option in dataclasses.fields(cls)]
        if any(
            "ClassVar" not in str(hint) and key not in options for key, hint in annotated.items()
        ):
            raise InputError(
                f"{name} has options, so put @dataclass(frozen=True, kw_only=True) above it."
            )
        if taken := [option for option in options if hasattr(Method, option)]:
            raise InputError(
                f"{name} has an option {taken[0]!r}, but rarecore.Method uses that name. Rename "
                "the option, or remove its type annotation if it is not meant as one."
            )
        if missing := sorted(cls.__abstractmethods__):
            raise InputError(f"{name} does not define {' or '.join(missing)}. Add what is missing.")
        for declaration, base, example in (
            ("supported_problems", Problem, "StaticEvent"),
            ("supported_targets", Target, "Quantile"),
        ):
            classes = getattr(cls, declaration)
            is_missing = base is Problem and not classes
            if is_missing or not _are_subclasses(classes, base):
                raise InputError(
                    f"{name} must declare a tuple of classes, such as "
                    f"{declaration} = (rarecore.{example},)."
                )
        if cls.size_option is not None and cls.size_option not in options:
            raise InputError(
                f"{name} has no option {cls.size_option!r}, which its size_option names. "
                f"{validate.suggestion(cls.size_option, options)}"
            )

    def unsupported_reason(self, problem: ProblemT, target: Target | None) -> str | None:
        """Say why the method cannot take a problem and target of the declared classes, or None.

        The reason continues the sentence "<name> does not fit this problem: ...".
        """
        return None

    def reason_to_refuse(self, problem: Problem, target: Target | None) -> str | None:
        """Say why the method cannot take a problem, by its declarations and its own conditions."""
        if not isinstance(problem, tuple(self.supported_problems)):
            return f"it needs {_list_of_names(self.supported_problems)}"
        if target and not isinstance(target, tuple(self.supported_targets)):
            return f"it cannot give a {target.name}"
        if isinstance(problem, Event) and not problem.is_probability and not self.supports_payoff:
            return "it takes no payoff"
        if keeps_hits(problem) and not self._gives_hits:
            return "it draws no weighted samples of the event, which sensitivity needs"
        event_samples: int = getattr(self, "event_samples", 0)
        if event_samples and isinstance(target, Quantile):
            return "a quantile has no event to sample, so remove event_samples"
        return self.unsupported_reason(problem, target)  # type: ignore[arg-type]

    def stepper_for(self, target: Target | None) -> Stepper[ProblemT, Any]:
        """Return the method itself, unless the target needs other stages than a probability."""
        return self

    @property
    def sample_size(self) -> int:
        """The number of samples, to which the work is proportional."""
        return getattr(self, self.size_option) if self.size_option else 1

    def with_sample_size(self, size: int) -> "Method[ProblemT, StateT]":
        """Return the same method with that many samples, or as near to it as makes sense."""
        return replace(self, **{self.size_option: size}) if self.size_option else self

    def with_tuning(self, state: StateT) -> tuple["Method[ProblemT, StateT]", int]:
        """Return the method with what a finished run has learned, and the evaluations it saves."""
        return self, 0

    def without_tuning(self) -> "Method[ProblemT, StateT]":
        """Return the method with its `tuned_options` at None, so that a run learns them anew."""
        return replace(self, **dict.fromkeys(self.tuned_options))

    def memory_estimate(self, problem: ProblemT) -> int:
        """Return roughly how many numbers a stage holds. By default, those of its particles."""
        return self.sample_size * (problem.ndim + _NUMBERS_PER_PARTICLE)

    @property
    def has_many_batches(self) -> bool:
        """Whether a stage has enough batches to be worth spreading over workers."""
        return self.sample_size >= _MIN_BATCHES_TO_SPREAD * BATCH_SIZE

    @property
    def needs_precomputation(self) -> bool:
        """Whether the replicates need what `precompute` returns."""
        return False

    def precompute(self, problem: ProblemT, stream: Stream) -> Precomputed:
        """Compute what all the replicates on a problem share, such as a table of importances."""
        raise NotImplementedError

    @property
    def state_package(self) -> str:
        """The top-level package whose record classes a saved state may hold, beside rarecore's."""
        return type(self).__module__.partition(".")[0]


def keeps_hits(problem: Problem) -> bool:
    """Return whether runs on the problem are to keep their hits, for its sensitivities."""
    return getattr(problem, "keeps_hits", False)


def _are_subclasses(classes: Any, base: type) -> bool:
    """Return whether it is a tuple or a list of subclasses of `base`."""
    return isinstance(classes, tuple | list) and all(
        isinstance(kind, type) and issubclass(kind, base) for kind in classes
    )


def _list_of_names(kinds: Sequence[type[Problem]]) -> str:
    """Name the problems that users can make, as in "a HittingEvent or a TerminalEvent"."""
    names = dict.fromkeys(name for kind in kinds for name in _concrete_names(kind))
    *first, last = (f"{'an' if name[0] in 'AEIO' else 'a'} {name}" for name in names)
    return f"{', '.join(first)} or {last}" if first else last


def _concrete_names(kind: type[Problem]) -> Iterator[str]:
    """Yield the class's name if it has fields of its own, and otherwise those of its subclasses."""
    is_abstract = kind is Problem or "__dataclass_fields__" not in vars(kind)
    if is_abstract and kind.__module__.startswith("rarecore."):
        for subclass in kind.__subclasses__():
            yield from _concrete_names(subclass)
    else:
        yield kind.__name__
