"""A checked study, and the fingerprints of the user's files that bear on its numbers."""

import collections
import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipelines.study import masking
from pipelines.study.spec import Study
from pipelines.worker.model import Model, UserFunction
from pipelines.worker.user_method import UserMethod
from pipelines.worker.work import Case
from storage.schema import Layout

# Follows the path of a source file whose name another folder has too
PATH_SUFFIX = " (by its path)"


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
        """The SHA-256 digest of each of the user's files that bears on the numbers, by its name.

        A name is relative to the folder of the file that the study names. Where several folders
        have one name, it stands for the last. So each of those files is listed by its path too.
        """
        homes = [(self.model, "")]
        for label, home, is_method in self.method_code():
            homes.append((home, method_file_suffix(label) if is_method else ""))
        digests = {}
        namesakes: dict[str, dict[Path, str]] = collections.defaultdict(dict)
        for home, suffix in homes:
            for name, digest in home.fingerprints.items():
                digests[name + suffix] = digest
                if home.sources and name in home.sources.files:
                    namesakes[name + suffix][Path(home.sources.folder, name)] = digest
        for files in namesakes.values():
            if len(files) > 1:
                digests |= {self.name_of(path) + PATH_SUFFIX: files[path] for path in files}
        return digests

    def name_of(self, file: str | Path) -> str:
        """Return what a store calls a file: its path from the study's folder."""
        with contextlib.suppress(ValueError):  # On Windows, it may be on another drive.
            file = os.path.relpath(file, self.study.path.parent)
        return Path(file).as_posix()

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
