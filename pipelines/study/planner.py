"""Turn a study into its cases, and refuse it before any work if one of them is unsound."""

import dataclasses
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipelines.defaults import MEAN_TIME, PROBABILITY, SHARE
from pipelines.study import limits
from pipelines.study.arguments import Signature
from pipelines.study.estimand import Estimands
from pipelines.study.options import Maker
from pipelines.study.plan import Plan
from pipelines.study.spec import Arguments, Study, Use, located, read_study
from pipelines.study.sweep import Axis, Point, points_of, resolve_axis
from pipelines.worker.data_file import DataFile
from pipelines.worker.model import Model, find_model, map_paths
from pipelines.worker.work import Case
from rarecore.compatibility import check_fit
from rarecore.core.problem import Problem
from rarecore.core.targets import Target
from rarecore.long_runs.problems import LongRunShare, MeanHittingTime
from rarecore.util.errors import InputError, ModelError
from rarecore.util.textfiles import read_bytes
from rarecore.vectors.problems.base import VectorProblem
from storage.credentials import redacted
from storage.schema import Layout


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

        points = list(points_of(axes))
        model, arguments = _bind(study, model, signature, points)

        found = _Findings(Estimands(study.model.name))
        for point, given in zip(points, arguments, strict=True):
            _check_point(found, model, makers, point, given, memory)
        if all(case.failure for case in found.cases):
            raise InputError(f"[model]{points[0].title}: {found.cases[0].failure}")
        _check_statements(study, found.cases)
        model = model.as_observed(list(found.files_by_point.values()))
    return Plan(
        study=study,
        model=model,
        layout=layout,
        cases=found.cases,
        references=found.references,
        unmasked=_as_json(study, signature, makers, axes, as_given=True),
        defaults=_as_json(study, signature, makers, axes, as_given=False),
        notes=tuple(dict.fromkeys(found.notes)),
        files_by_point=found.files_by_point,
        estimand=found.estimands.specific,
        general_estimand=found.estimands.general,
    )


@dataclass
class _Findings:
    """What the points that have been checked so far add to a `Plan`, under its names."""

    estimands: Estimands
    cases: list[Case] = field(default_factory=list)
    references: dict[tuple[int, ...], float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files_by_point: dict[tuple[int, ...], Mapping[str, str]] = field(default_factory=dict)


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


def _bind(
    study: Study, model: Model, signature: Signature, points: Sequence[Point]
) -> tuple[Model, list[Arguments]]:
    """Return the model with its data files, and the builder's arguments at each point."""
    arguments = []
    files: dict[str, DataFile] = {}
    for point in points:
        with located(f"[model]{point.title}"):
            arguments.append(signature.bind(study.model.arguments | point.of("model")))
            map_paths(arguments[-1], lambda file: _read_once(files, study.path.parent, file))
    return dataclasses.replace(model, files=files), arguments


def _check_point(
    found: _Findings, model: Model, makers: _Makers, point: Point, given: Arguments, memory: float
) -> None:
    """Build the problem at a point, check the target and each method on it, and add the cases."""
    problem = _problem(model, point, given)
    with located(f"[target]{point.title}"):
        target = makers.target.make(point.of("target")) if makers.target else None
        if isinstance(problem, Problem):
            problem.check_target(target)
            found.estimands.add(problem, target)
            found.notes += map(redacted, problem.notes)
            found.files_by_point[point.index] = model.files_read(given)
    for index, (label, maker) in enumerate(makers.methods.items()):
        cell = (index, *point.index)
        with located(f"[methods.{label}]{point.title}"):
            method = maker.make(point.of("method"))
            case = Case(cell, point.key(label), label + point.title, given, method, target)
            found.cases.append(_check_case(case, problem, memory))
        if isinstance(problem, Problem) and problem.reference is not None and not target:
            found.references[cell] = problem.reference


def _problem(model: Model, point: Point, given: Arguments) -> Problem | str:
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
