"""Describe the built-in models and methods, from their signatures and docstrings."""

import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rarecore import models
from rarecore.catalog import METHODS, TARGETS

_SECTIONS: dict[str, Mapping[str, Callable[..., Any]]] = {
    "Models": {name: getattr(models, name) for name in models.__all__},
    "Methods": METHODS,
    "Targets": TARGETS,
}


def listing() -> Iterator[str]:
    """Yield the lines of `rarecore list`."""
    for title, owners in _SECTIONS.items():
        yield title
        for name, owner in owners.items():
            yield from _entry(name, owner)
        yield ""


def manual_page() -> str:
    """Return the text of docs/reference/options.md."""
    lines = ["# Options", "", "`make options` writes this page from the code."]
    for title, owners in _SECTIONS.items():
        lines += ["", f"## {title}"]
        for name, owner in owners.items():
            prose = re.split(r"\n\n(?:Args|Attributes|Example):", inspect.getdoc(owner) or "")[0]
            rows = [f"| `{option}` | {rest[0]} | {rest[1]} |" for option, *rest in options(owner)]
            lines += ["", f"### {name}", "", prose]
            lines += ["", "| Option | Default | Meaning |", "|---|---|---|", *rows] if rows else []
    return "\n".join(lines) + "\n"


def options(owner: Callable[..., Any]) -> list[tuple[str, str, str]]:
    """Return the name, default and description of each argument."""
    lineage = reversed(owner.__mro__) if isinstance(owner, type) else [owner]
    text = "\n".join(inspect.getdoc(ancestor) or "" for ancestor in lineage)
    described = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", text, re.MULTILINE))
    signature = inspect.signature(owner.__init__ if isinstance(owner, type) else owner)  # type: ignore[misc]
    return [
        (name, _default(parameter), " ".join(described.get(name, "").split()))
        for name, parameter in signature.parameters.items()
        if name != "self"
    ]


def _default(parameter: inspect.Parameter) -> str:
    """Return a parameter's default as a study file would write it."""
    if parameter.default is parameter.empty:
        return "required"
    return "optional" if parameter.default is None else json.dumps(parameter.default)


def _entry(name: str, owner: Callable[..., Any]) -> Iterator[str]:
    """Yield the lines that list one model, method or target."""
    yield f"\n  {name}: {(inspect.getdoc(owner) or '').splitlines()[0]}"
    for option, default, description in options(owner):
        yield f"      {option:<16}{default:<10}{description}"
