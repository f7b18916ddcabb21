"""Make a method or a target from its table in a study file."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipelines.study.arguments import Signature
from pipelines.study.spec import Arguments, Study, Use, check_keys
from pipelines.worker.model import Model, UserFunction, map_paths
from pipelines.worker.user_method import UserMethod, find_method
from rarecore.catalog import METHODS, TARGETS
from rarecore.core import file_reads
from rarecore.core.method import USER_FUNCTION
from rarecore.util.errors import InputError

_BUILT_IN: dict[str, Any] = {**METHODS, **TARGETS}


@dataclass(frozen=True)
class Maker:
    """Makes the method or the target that one table names, at each point of a sweep.

    Attributes:
        use: The table.
        kind: The class that it names. Its fields are the options.
        home: The source of that class, if it is a user's own.
        find_function: Finds the function that an option names, as in "my_model.py:weight".
    """

    use: Use
    kind: Any
    home: Model | None
    find_function: Callable[[str, str], UserFunction]

    @classmethod
    def of(cls, use: Use, study: Study) -> "Maker":
        """Find the table's class. A user's files are sought relative to the study's."""
        where: dict[str, Any] = {"folder": study.path.parent, "study": study.token}
        is_built_in = use.name in _BUILT_IN
        home, kind = (None, _BUILT_IN[use.name]) if is_built_in else find_method(use.name, **where)
        find_function = functools.cache(functools.partial(UserFunction.find, **where))
        return cls(use, kind, home, find_function)

    @property
    def options(self) -> dict[str, dataclasses.Field[Any]]:
        """The fields that a study may set, by name."""
        return {option.name: option for option in dataclasses.fields(self.kind) if option.init}

    @property
    def defaults(self) -> Arguments:
        """The defaults that a study file could have written."""
        return {
            name: option.default
            for name, option in self.options.items()
            if isinstance(option.default, bool | int | float | str)
        }

    def make(self, swept: Arguments) -> Any:
        """Return the method or the target, with the sweep's values in place of the table's."""
        given = self.use.arguments | swept
        check_keys(given, self.options, self.use.name, "option")
        for name, option in self.options.items():
            has_no_default = option.default is option.default_factory is dataclasses.MISSING
            if has_no_default and name not in given:
                raise InputError(f"{self.use.name} needs the option {name!r}. Add it.")
            if _names_a_function(option, given.get(name)):
                given[name] = self.find_function(given[name], option.metadata[USER_FUNCTION])
        if not self.home:
            return self.kind(**given)
        # A built-in method checks its options itself. A user's go by their annotations.
        if not issubclass(self.kind, tuple(METHODS.values())):
            given = map_paths(Signature(self.kind, self.use.name).bind(given), _refuse_file)
        with file_reads.watching() as watch:
            method = UserMethod(home=self.home, options=given)
        if not watch.files:
            return method
        return dataclasses.replace(method, home=self.home.as_observed([watch.files]))


def _names_a_function(option: dataclasses.Field[Any], value: Any) -> bool:
    """Return whether the value is the name of a user's function, and not a word such as "pde"."""
    if USER_FUNCTION not in option.metadata or not isinstance(value, str):
        return False
    takes_words = isinstance(option.default, str)
    return ":" in value or not takes_words


def _refuse_file(path: Path) -> None:
    raise InputError(
        f"a method's option cannot be a data file such as {path}, which would not reach the "
        "workers. Give the values themselves, or put them in the method's file."
    )
