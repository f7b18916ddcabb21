"""Turn a study into its cases, and refuse it before any work if one of them is unsound."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipelines.defaults import MEAN_TIME, PROBABILITY, SHARE
from pipelines.study import limits, masking
from pipelines.study.arguments import Signature
from pipelines.study.estimand import Estimands
from pipelines.study.options import Maker
from pipelines.study.spec import Arguments, Study, Use, located, read_study
from pipelines.study.sweep import Axis, canonical, resolve_axis
from pipelines.worker.data_file import DataFile
from pipelines.worker.jobs import Case
from pipelines.worker.model import Model, UserFunction, find_model, map_paths
from pipelines.worker.user_method import UserMethod
from rarecore.compatibility import check_fit
from rarecore.core.problem import Problem
from rarecore.core.targets import Target
from rarecore.long_runs.problems import LongRunShare, MeanHittingTime
from rarecore.util.errors import InputError, ModelError
from rarecore.util.textfiles import read_bytes
from rarecore.vectors.problems.base import VectorProblem
from storage.credentials import redacted
from storage.schema import Layout


@dataclass(frozen=True)
class Plan:
    """A study, checked and ready to run.

    Attributes:
        study: The file's content.
        model: The builder of its problems.
        layout: The dimensions of its store.
        cases: Each method at each point of the sweep.
        references: The true value of each case that knows one, by its cell.
        unmasked: The study with its defaults filled in, as plain JSON. It may hold credentials.
        defaults: The same, as if the study gave no argument or option.
        notes: The `Problem.notes` of all the points, each once.
        files_by_point: The digests of the files that the builder read, by each point's index.
        estimand: What is estimated, in words that hold at all its points.
        general_estimand: The same without numbers, so that it also holds at other points.
    """

    study: Study
    model: Model
    layout: Layout
    cases: list[Case]
    references: dict[tuple[int, ...], float]
    unmasked: dict[str, Any] = dataclasses.field(repr=False)
    defaults: dict[str, Any] = dataclasses.field(repr=False)
    notes: tuple[str, ...]
    files_by_point: dict[tuple[int, ...], Mapping[str, str]]
    estimand: str
    general_estimand: str

    @property
    def resolved(self) -> dict[str, Any]:
        """The study as a store records it: with its defaults, and without credentials."""
        return masking.masked(self.unmasked)

    @property
    def runs(self) -> int:
        """The number of replicates, over all cases."""
        return math.prod(self.layout.shape)

    @property
    def fingerprints(self) -> dict[str, str]:
        """The SHA-256 digest of each of the user's files that bears on the numbers, by its name."""
        digests = dict(self.model.fingerprints)
        for label, home, is_method in self.method_code():
            suffix = method_file_suffix(label) if is_method else ""
            digests |= {name + suffix: digest for name, digest in home.fingerprints.items()}
        return digests

    def method_code(self) -> Iterator[tuple[str, Model, bool]]:
        """Yield the user's code in each case: its label, its source, and if it is a method's."""
        labels = list(self.study.methods)
        for case in self.cases:
            if isinstance(case.method, UserMethod):
                homes = [case.method.home, *_function_homes(case.method.options)]
            else:
                homes = _function_homes(vars(case.method))
            for home in homes:
                yield labels[case.cell[0]], home, isinstance(case.method, UserMethod)


def method_file_suffix(label: str) -> str:
    """Return what follows the name of a file of the user's method that has this label.

    It keeps that file apart from a model's file of the same name in another folder.
    """
    return f" (of methods.{label})"


def _function_homes(options: Mapping[str, Any]) -> list[Model]:
    """Return the sources of the user's functions among a method's options."""
    return [value.home for value in options.values() if isinstance(value, UserFunction)]


def plan_study(path: Path) -> Plan:
    """Read a study file and plan it, with the usual limit on the memory of one run."""
    return plan_of(read_study(path), limits.RUN_BYTES)


def plan_of(study: Study, memory: float) -> Plan:
    """Check a study at every point of its sweep, and return its plan.

    Args:
        study: As read from its file.
        memory: The most bytes that one run may need.
    """
    path = study.path
    with located(path):
        with located("[model]"):
            model = find_model(study.model.name, path.parent, study.token)
            model = dataclasses.replace(
                model, allow_failures=study.allow_failures, sensitivity=study.sensitivity
            )
            signature = Signature(model.builder(), study.model.name)
        makers = _Makers.of(study)
        with located("[sweep]"):
            axes = _axes(study, signature, makers)
        labels = {axis.name: axis.labels for axis in axes}
        layout = Layout(list(study.methods), labels, study.replicates)
        limits.check_size(layout, study.precision)

        points = list(_points(axes))
        model, arguments = _bind(study, model, signature, points)

        cases, references = [], {}
        notes: list[str] = []
        files_by_point = {}
        estimands = Estimands(study.model.name)
        for point, given in zip(points, arguments, strict=True):
            problem = _problem(model, point, given)
            with located(f"[target]{point.title}"):
                target = makers.target.make(point.of("target")) if makers.target else None
                if isinstance(problem, Problem):
                    problem.check_target(target)
                    estimands.add(problem, target)
                    notes += map(redacted, problem.notes)
                    files_by_point[point.index] = model.files_read(given)
            for index, (label, maker) in enumerate(makers.methods.items()):
                cell, title = (index, *point.index), label + point.title
                with located(f"[methods.{label}]{point.title}"):
                    method = maker.make(point.of("method"))
                    case = Case(cell, point.key(label), title, given, method, target)
                    cases.append(_check_case(case, problem, memory))
                if isinstance(problem, Problem) and problem.reference is not None and not target:
                    references[cell] = problem.reference
        if all(case.failure for case in cases):
            raise InputError(f"[model]{points[0].title}: {cases[0].failure}")
        _check_statements(study, cases)
        model = model.as_observed(list(files_by_point.values()))
    resolved = _as_json(study, signature, makers, axes, as_given=True)
    defaults = _as_json(study, signature, makers, axes, as_given=False)
    distinct = tuple(dict.fromkeys(notes))
    return Plan(
        study,
        model,
        layout,
        cases,
        references,
        resolved,
        defaults,
        distinct,
        files_by_point,
        estimands.specific,
        estimands.general,
    )


@dataclass(frozen=True)
class _Makers:
    """The makers of a study's methods, by their labels, and of its target if it has one."""

    methods: dict[str, Maker]
    target: Maker | None

    @classmethod
    def of(cls, study: Study) -> "_Makers":
        """Find the classes that the study's tables name."""
        methods = {}
        for label, use in study.methods.items():
            with located(f"[methods.{label}]"):
                methods[label] = Maker.of(use, study)
        return cls(methods, Maker.of(study.target, study) if study.target else None)


@dataclass(frozen=True)
class _Point:
    """A point of the sweep: the index of one value on each axis."""

    axes: Sequence[Axis]
    index: tuple[int, ...]

    @property
    def _values(self) -> list[tuple[Axis, Any]]:
        """Each axis with its value here."""
        return [(axis, axis.values[i]) for axis, i in zip(self.axes, self.index, strict=True)]

    @property
    def title(self) -> str:
        """The point as messages name it, such as " at threshold=5"."""
        values = ", ".join(f"{axis.name}={value!r}" for axis, value in self._values)
        return f" at {values}" if values else ""

    def of(self, owner: str) -> Arguments:
        """Return the values that go to the "model", the "method" or the "target"."""
        return {axis.argument: value for axis, value in self._values if axis.owner == owner}

    def key(self, label: str) -> str:
        """Return the name of a method's random streams at this point.

        It goes by values and not by position, so that a longer sweep keeps the numbers it had.
        """
        values = {f"{axis.owner}.{axis.argument}": value for axis, value in self._values}
        return json.dumps([label, canonical(values)], sort_keys=True)


def _points(axes: Sequence[Axis]) -> Iterator[_Point]:
    """Yield every combination of the axes' values."""
    for index in itertools.product(*(range(len(axis.values)) for axis in axes)):
        yield _Point(axes, index)


def _bind(
    study: Study, model: Model, signature: Signature, points: Sequence[_Point]
) -> tuple[Model, list[Arguments]]:
    """Return the model with its data files, and the builder's arguments at each point."""
    arguments, files = [], dict[str, DataFile]()
    for point in points:
        with located(f"[model]{point.title}"):
            arguments.append(signature.bind(study.model.arguments | point.of("model")))
            map_paths(arguments[-1], lambda file: _read_once(files, study.path.parent, file))
    return dataclasses.replace(model, files=files), arguments


def _problem(model: Model, point: _Point, given: Arguments) -> Problem | str:
    """Return the problem at a point, or the message of the builder's own fault.

    Such a fault fails its point alone. What rarecore refuses is bad input, and stops the study.
    """
    with located(f"[model]{point.title}"):
        try:
            return model.problem(given)
        except ModelError as error:
            return redacted(str(error))


def _check_case(case: Case, problem: Problem | str, memory: float) -> Case:
    """Check that the method fits the problem, and return the case with what the problem tells."""
    if isinstance(problem, str):
        return dataclasses.replace(case, failure=problem)
    check_fit(problem, case.method, case.target)
    limits.check_run(problem, case.method, memory)
    ceiling = problem.ceiling(case.target)
    cost = problem.calls_per_point("score") if isinstance(problem, VectorProblem) else math.nan
    return dataclasses.replace(
        case,
        quantity=_quantity(problem, case.target),
        ceiling=ceiling,
        sample_cost=cost,
        is_simulator=problem.is_simulator,
        allow_failures=isinstance(problem, VectorProblem) and problem.allow_failures,
    )


def _check_statements(study: Study, cases: Sequence[Case]) -> None:
    """Raise `InputError` if one limit or one unit would stand for unlike quantities."""
    quantities = sorted({case.quantity for case in cases if not case.failure})
    for key in ("limit", "units"):
        if key in study.statements and len(quantities) > 1:
            raise InputError(
                f"{key} cannot hold for both a {quantities[0]} and a {quantities[1]}. Remove it, "
                "or write a study for each of them."
            )


def _quantity(problem: Problem, target: Target | None) -> str:
    """Return the word for what is estimated."""
    if target:
        return target.name
    if isinstance(problem, MeanHittingTime):
        return MEAN_TIME
    if isinstance(problem, LongRunShare):
        return SHARE
    return PROBABILITY if problem.is_probability else "expectation"


def _axes(study: Study, signature: Signature, makers: _Makers) -> list[Axis]:
    """Return the sweep's axes. One may set a method's option only if every method has it."""
    options = [maker.options for maker in makers.methods.values()]
    shared = [name for name in options[0] if all(name in others for others in options)]
    owners = {"model": list(signature.parameters), "method": shared}
    if makers.target:
        owners["target"] = list(makers.target.options)
    axes = [resolve_axis(*item, owners, signature.open) for item in study.sweep.items()]
    for one, other in itertools.combinations(axes, 2):
        if (one.owner, one.argument) == (other.owner, other.argument):
            raise InputError(f"{one.name} and {other.name} are the same axis. Remove one.")
    return axes


def _read_once(files: dict[str, DataFile], folder: Path, file: Path) -> None:
    """Add a data file to `files`, unless it is there or would take them past their limit."""
    if file.as_posix() not in files:
        path = folder / file
        room = limits.DATA_BYTES - sum(len(other.data) for other in files.values())
        files[file.as_posix()] = DataFile(str(path), read_bytes(path, "data file", room))


def _as_json(
    study: Study, signature: Signature, makers: _Makers, axes: Sequence[Axis], *, as_given: bool
) -> dict[str, Any]:
    """Return the study as plain JSON. Unless `as_given`, it has only the defaults."""

    def table(use: Use, defaults: Arguments, owner: str) -> Arguments:
        swept = {axis.argument for axis in axes if axis.owner == owner}
        values = (defaults | use.arguments if as_given else defaults).items()
        return {"use": use.name} | {
            key: value for key, value in values if key not in swept and value is not None
        }

    resolved: dict[str, Any] = {
        "name": study.name,
        **study.statements,
        "replicates": study.replicates,
        **(dataclasses.asdict(study.precision) if study.precision else {}),
        **({"allow_failures": True} if study.allow_failures else {}),
        **({"sensitivity": True} if study.sensitivity else {}),
        "model": table(study.model, signature.defaults(), "model"),
        "methods": {
            label: table(maker.use, maker.defaults, "method")
            for label, maker in makers.methods.items()
        },
        "sweep": study.sweep,
    }
    if study.target:
        resolved["target"] = table(study.target, {}, "target")
        resolved["target"]["quantity"] = resolved["target"].pop("use")
    return json.loads(json.dumps(resolved, default=str), parse_constant=str)
