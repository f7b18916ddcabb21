"""Turn a study into its cases, and refuse it before any work if one of them is unsound."""

import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipelines.study import limits
from pipelines.study.arguments import Signature
from pipelines.study.spec import Arguments, Study, Use, check_keys, located, read_study
from pipelines.study.sweep import Axis, canonical, resolve_axis
from pipelines.worker.jobs import Case
from pipelines.worker.model import DataFile, Model, UserFunction, find_model, map_paths
from rarecore.catalog import METHODS, TARGETS
from rarecore.core.method import USER_FUNCTION
from rarecore.core.problem import Problem
from rarecore.core.targets import Target
from rarecore.driver import check_fit
from rarecore.util.errors import InputError, ModelError
from rarecore.util.textfiles import read_bytes
from rarecore.vectors.problems.base import VectorProblem
from storage.credentials import redacted, without_url_credentials
from storage.schema import Layout

_KINDS: dict[str, Any] = {**METHODS, **TARGETS}


@dataclass(frozen=True)
class Plan:
    """A study, checked and ready to run.

    Attributes:
        references: The true value of each case that knows one, by its cell.
        resolved: The study with its defaults filled in, as plain JSON.
        defaults: The same, as if the study gave no argument or option.
    """

    study: Study
    model: Model
    layout: Layout
    cases: list[Case]
    references: dict[tuple[int, ...], float]
    resolved: dict[str, Any]
    defaults: dict[str, Any]

    @property
    def runs(self) -> int:
        return math.prod(self.layout.shape)

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of the model's files, and of those that the methods' options name."""
        options = {id(v): v for case in self.cases for v in vars(case.method).values()}
        homes = [self.model, *(v.home for v in options.values() if isinstance(v, UserFunction))]
        return {name: digest for home in homes for name, digest in home.fingerprints.items()}


def plan_study(path: Path) -> Plan:
    return plan_of(read_study(path), limits.RUN_BYTES)


def plan_of(study: Study, memory: float) -> Plan:
    """`memory` is the most bytes that one run may need."""
    path = study.path
    with located(path):
        with located("[model]"):
            model = find_model(study.model.name, path.parent)
            signature = Signature(model.builder(), study.model.name)
        with located("[sweep]"):
            axes = _axes(study, signature)
        labels = {axis.name: axis.labels for axis in axes}
        layout = Layout(list(study.methods), labels, study.replicates)
        limits.check_size(layout, study.precision)

        points = list(_points(axes))
        model, arguments = _bind(study, model, signature, points)

        cases, references = [], {}
        functions = functools.cache(functools.partial(UserFunction.find, folder=path.parent))
        for point, given in zip(points, arguments, strict=True):
            problem = _problem(model, point, given)
            with located(f"[target]{point.title}"):
                target = _target(study, point)
                if isinstance(problem, Problem):
                    problem.check_target(target)
            for index, (label, use) in enumerate(study.methods.items()):
                cell, title = (index, *point.index), label + point.title
                with located(f"[methods.{label}]{point.title}"):
                    method = _make(use, point.of("method"), functions)
                    case = Case(cell, point.key(label), title, given, method, target)
                    cases.append(_fitted(case, problem, memory))
                if isinstance(problem, Problem) and problem.reference is not None and not target:
                    references[cell] = problem.reference
        if all(case.failure for case in cases):
            raise InputError(f"[model]{points[0].title}: {cases[0].failure}")
    resolved, defaults = (_resolved(study, signature, axes, given) for given in (True, False))
    return Plan(study, model, layout, cases, references, resolved, defaults)


@dataclass(frozen=True)
class _Point:
    axes: Sequence[Axis]
    index: tuple[int, ...]

    @property
    def _values(self) -> list[tuple[Axis, Any]]:
        return [(axis, axis.values[i]) for axis, i in zip(self.axes, self.index, strict=True)]

    @property
    def title(self) -> str:
        values = ", ".join(f"{axis.name}={value!r}" for axis, value in self._values)
        return f" at {values}" if values else ""

    def of(self, owner: str) -> Arguments:
        return {axis.argument: value for axis, value in self._values if axis.owner == owner}

    def key(self, label: str) -> str:
        """By values and not by position, so that a longer sweep keeps the numbers it had."""
        values = {f"{axis.owner}.{axis.argument}": value for axis, value in self._values}
        return json.dumps([label, canonical(values)], sort_keys=True)


def _points(axes: Sequence[Axis]) -> Iterator[_Point]:
    for index in itertools.product(*(range(len(axis.values)) for axis in axes)):
        yield _Point(axes, index)


def _bind(
    study: Study, model: Model, signature: Signature, points: Sequence[_Point]
) -> tuple[Model, list[Arguments]]:
    """The model with its data files, and the builder's arguments at each point."""
    arguments, files = [], dict[str, DataFile]()
    for point in points:
        with located(f"[model]{point.title}"):
            arguments.append(signature.bind(study.model.arguments | point.of("model")))
            map_paths(arguments[-1], lambda file: _read_once(files, study.path.parent, file))
    return dataclasses.replace(model, files=files), arguments


def _problem(model: Model, point: _Point, given: Arguments) -> Problem | str:
    """A builder's own fault fails its point alone, and comes back as a message.

    What rarecore refuses is bad input, and stops the study.
    """
    with located(f"[model]{point.title}"):
        try:
            return model.problem(given)
        except ModelError as error:
            return redacted(str(error))


def _fitted(case: Case, problem: Problem | str, memory: float) -> Case:
    if isinstance(problem, str):
        return dataclasses.replace(case, failure=problem)
    check_fit(problem, case.method, case.target)
    limits.check_run(problem, case.method, memory)
    ceiling = problem.ceiling(case.target)
    cost = problem.calls_per_point("score") if isinstance(problem, VectorProblem) else math.nan
    return dataclasses.replace(
        case, ceiling=ceiling, sample_cost=cost, is_simulator=problem.is_simulator
    )


def _target(study: Study, point: _Point) -> Target | None:
    return _make(study.target, point.of("target")) if study.target else None


def _axes(study: Study, signature: Signature) -> list[Axis]:
    options = [_options(use.name) for use in study.methods.values()]
    shared = [name for name in options[0] if all(name in others for others in options)]
    owners = {"model": list(signature.parameters), "method": shared}
    if study.target:
        owners["target"] = list(_options(study.target.name))
    axes = [resolve_axis(*item, owners, signature.open) for item in study.sweep.items()]
    for one, other in itertools.combinations(axes, 2):
        if (one.owner, one.argument) == (other.owner, other.argument):
            raise InputError(f"{one.name} and {other.name} are the same axis. Remove one.")
    return axes


def _read_once(files: dict[str, DataFile], folder: Path, file: Path) -> None:
    if file.as_posix() not in files:
        path = folder / file
        room = limits.DATA_BYTES - sum(len(other.data) for other in files.values())
        files[file.as_posix()] = DataFile(str(path), read_bytes(path, "data file", room))


def _options(name: str) -> dict[str, Any]:
    """A method's or a target's options, with their defaults."""
    return {option.name: option.default for option in dataclasses.fields(_KINDS[name])}


def _make(use: Use, swept: Arguments, functions: Callable[[str, str], Any] | None = None) -> Any:
    """A method or a target."""
    given, options = use.arguments | swept, _options(use.name)
    check_keys(given, options, use.name, "option")
    for name, default in options.items():
        if default is dataclasses.MISSING and name not in given:
            raise InputError(f"{use.name} needs the option {name!r}. Add it.")
    for option in dataclasses.fields(_KINDS[use.name]):
        value, arguments = given.get(option.name), option.metadata.get(USER_FUNCTION)
        is_word = isinstance(option.default, str) and ":" not in str(value)  # It takes words too.
        if functions and arguments and isinstance(value, str) and not is_word:
            given[option.name] = functions(value, arguments)
    return _KINDS[use.name](**given)


def _resolved(
    study: Study, signature: Signature, axes: Sequence[Axis], as_given: bool
) -> dict[str, Any]:
    def table(use: Use, defaults: Arguments, owner: str) -> Arguments:
        swept = {axis.argument for axis in axes if axis.owner == owner}
        values = (defaults | use.arguments if as_given else defaults).items()
        return {"use": use.name} | {
            key: value for key, value in values if key not in swept and value is not None
        }

    resolved: dict[str, Any] = {
        "name": study.name,
        "replicates": study.replicates,
        **(dataclasses.asdict(study.precision) if study.precision else {}),
        "model": table(study.model, signature.defaults(), "model"),
        "methods": {
            label: table(use, _options(use.name), "method") for label, use in study.methods.items()
        },
        "sweep": study.sweep,
    }
    if study.target:
        resolved["target"] = table(study.target, {}, "target")
        resolved["target"]["quantity"] = resolved["target"].pop("use")
    return _public(json.loads(json.dumps(resolved, default=str), parse_constant=str))


def _public(value: Any) -> Any:
    """Without the credentials of its URLs."""
    if isinstance(value, dict):
        return {key: _public(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_public, value))
    return without_url_credentials(value) if isinstance(value, str) else value
