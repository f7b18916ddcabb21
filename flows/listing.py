"""Describe the built-in models and methods, from their signatures and docstrings."""

import inspect
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from rarecore import models
from rarecore.catalog import METHODS


def listing() -> Iterator[str]:
    yield "Models"
    for name in models.__all__:
        yield from _entry(name, getattr(models, name))
    yield "\nMethods"
    for name, method in METHODS.items():
        yield from _entry(name, method)


def options(owner: Callable[..., Any]) -> list[tuple[str, str, str]]:
    """The name, default and description of each argument."""
    text = inspect.getdoc(owner) or ""
    described = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", text, re.MULTILINE))
    signature = inspect.signature(owner.__init__ if isinstance(owner, type) else owner)  # type: ignore[misc]
    return [
        (name, _default(parameter), " ".join(described.get(name, "").split()))
        for name, parameter in signature.parameters.items()
        if name != "self"
    ]


def _default(parameter: inspect.Parameter) -> str:
    if parameter.default is parameter.empty:
        return "required"
    return "optional" if parameter.default is None else json.dumps(parameter.default)


def _entry(name: str, owner: Callable[..., Any]) -> Iterator[str]:
    yield f"\n  {name}: {(inspect.getdoc(owner) or '').splitlines()[0]}"
    for option, default, description in options(owner):
        yield f"      {option:<16}{default:<10}{description}"
