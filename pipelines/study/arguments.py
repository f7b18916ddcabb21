"""Check a study's keys against the signature of the builder that will get them."""

import inspect
import json
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pydantic

from pipelines.study.spec import Arguments, check_keys
from rarecore.util.errors import InputError


class Signature:
    """The keywords that a builder takes, with their types.

    Args:
        builder: A model's function, or the class of a user's method.
        name: What messages call it.

    Attributes:
        parameters: Its named parameters, without *args and **kwargs.
        open: Whether it takes any keyword at all.
    """

    def __init__(self, builder: Callable[..., Any], name: str) -> None:
        self._name = name
        everything = inspect.signature(builder).parameters.values()
        self.open = any(p.kind == p.VAR_KEYWORD for p in everything)
        variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
        self.parameters = {p.name: p for p in everything if p.kind not in variadic}
        scope = getattr(inspect.unwrap(builder), "__globals__", {})
        self._hints = {
            key: _resolve_annotation(p.annotation, scope) for key, p in self.parameters.items()
        }
        self._adapters = {key: _make_adapter(hint) for key, hint in self._hints.items()}

    def bind(self, arguments: Arguments) -> Arguments:
        """Return the arguments in their annotated types.

        A data file comes back as a `Path`. So does one that only a default names, since it too has
        to travel to the workers.

        Raises:
            InputError: If an argument is unknown, missing or of the wrong type.
        """
        if not self.open:
            check_keys(arguments, self.parameters, self._name, "argument")
        for key, parameter in self.parameters.items():
            if parameter.default is parameter.empty and key not in arguments:
                raise InputError(f"{self._name} needs the argument {key!r}. Add it.")
        files = {
            key: str(parameter.default)
            for key, parameter in self.parameters.items()
            if isinstance(parameter.default, str | Path) and _takes_path(self._hints[key])
        }
        return {key: self._convert(key, value) for key, value in (files | arguments).items()}

    def defaults(self) -> Arguments:
        """Return the defaults that a study file could have written."""
        plain = (bool, int, float, str)
        return {k: p.default for k, p in self.parameters.items() if isinstance(p.default, plain)}

    def _convert(self, key: str, value: Any) -> Any:
        """Return one argument in its annotated type, or as it is if that cannot be checked."""
        if isinstance(value, str) and _takes_path(self._hints.get(key)):
            return Path(value)
        adapter = self._adapters.get(key)
        if adapter is None:
            return value
        # TOML reads 1e6 as a float, which must serve for an integer too.
        whole = [int(value)] if isinstance(value, float) and value.is_integer() else []
        for candidate in (value, *whole):
            try:
                # Strict JSON rules take a list for a tuple, but never "5" or true for a number.
                return adapter.validate_json(json.dumps(candidate, default=str), strict=True)
            except pydantic.ValidationError as error:
                wanted = error.errors()[0]["msg"].removeprefix("Input ")
        raise InputError(f"{key} {wanted}, not {value!r}.")


def _resolve_annotation(annotation: Any, scope: dict[str, Any]) -> Any:
    """Return the type that an annotation stands for. One in a string is evaluated in `scope`."""
    if not isinstance(annotation, str):
        return annotation
    try:
        return eval(annotation, scope)
    except Exception:  # Such as a name that is imported for type checkers only.
        return Any


def _make_adapter(hint: Any) -> pydantic.TypeAdapter[Any] | None:
    """Return the validator for a type, or None if any value is to pass."""
    if hint in (Any, inspect.Parameter.empty):
        return None
    try:
        return pydantic.TypeAdapter(hint)
    except pydantic.PydanticUserError:  # A type such as ndarray: the builder sees to it.
        return None


def _takes_path(hint: Any) -> bool:
    """Return whether a type is `Path` or a union with it, which marks a data file."""
    is_union = isinstance(hint, type(int | str)) or typing.get_origin(hint) is typing.Union
    return hint is Path or (is_union and Path in typing.get_args(hint))
