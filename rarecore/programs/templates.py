"""Text in which placeholders, such as `{{x[0]}}` or `{{load}}`, stand for the inputs.

Input decks are full of braces and dollars, which rules out `str.format`, `string.Template` and
Jinja, whose `{#` and `{%` are markup too. Here only a name within double braces is special. Every
such name is reserved, so that a misspelt one is refused and never reaches the program.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

_MARKUP = re.compile(
    r"""
    \{\{ "(?P<braces> \{+ )" \}\}                       # Braces that are to stay
    | \{\{ \s* (?P<content> [^\W\d] [^{}]* ) \}\}       # A placeholder, whether known or not
    | \{\{ \s* \d* \s* \}\}                             # One without a name
    | \{\{ \s* x \b [^{}\n]* \}?                        # One that is not closed
    | (?<!\{) \{ \s* x \[ \d+ \] [^{}\n]* \}\}          # One that is not opened
    """,
    re.VERBOSE,
)
_CONTENT = re.compile(r"x\s*(?:\[\s*(?P<index>[0-9]+)\s*\])?\s*(?::(?P<format>.*?))?\s*")
_INDEXED = re.compile(r"x\s*[\[(:]")  # How a faulty placeholder by index begins
_FORMAT = re.compile(r"[<>]?[+ ]?#?(?P<width>[0-9]+)?(?:\.[0-9]+)?[eEfFgG]")
_SINGLE_BRACES = re.compile(r"\{\s*x\[([0-9]+)\](?::[^{}\n]*)?\s*\}")
_HOW_TO_WRITE = (
    "Write {{x[0]}} for the first input, {{x[0]:.9e}} to format it, {{load}} for the one of that "
    'name, {{x}} for all of them, or {{"{"}} for a brace that is to stay.'
)


@dataclass(frozen=True)
class Placeholder:
    """The place of one input, or of all.

    Attributes:
        index: That of the input, or None for all of them, with spaces between.
        format: Python's format for a float, or "" for the shortest text that reads back exactly.
        width: The width in that format, if it has one.
        name: The input's name, until `Template.with_names` puts its index in its place.
    """

    index: int | None
    format: str = ""
    width: int | None = None
    name: str = ""

    def texts(self, x: Floats) -> list[str]:
        """Return the text of each of its inputs."""
        return [self._text(float(v)) for v in (x if self.index is None else [x[self.index]])]

    def _text(self, value: float) -> str:
        """Return one value as text, or raise `ModelError` if it would shift the next columns."""
        if not self.format:
            # Without a decimal point, Fortran's formats imply one, and YAML reads 1e-05 as a word.
            return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
        text = format(value, self.format)
        if self.width and len(text) > self.width:
            raise ModelError(f"{text} does not fit the width of its format, {self.format}.")
        return text


@dataclass(frozen=True)
class Template:
    """A text, cut at its placeholders.

    Attributes:
        name: What a message calls it.
        parts: Literal texts and placeholders, in order.
    """

    name: str
    parts: tuple[str | Placeholder, ...]

    @staticmethod
    def parse(name: str, text: str) -> "Template":
        """Return the template of a text, or raise `InputError` for a faulty placeholder."""
        parts: list[str | Placeholder] = []
        end = 0
        for match in _MARKUP.finditer(text):
            part = match["braces"] or _read_placeholder(match["content"] or "")
            if part is None:
                line = len(text[: match.end()].splitlines())
                raise InputError(
                    f"{name} has {match[0]:.60} in line {line}, which is no placeholder. "
                    f"{_HOW_TO_WRITE}"
                )
            parts += [text[end : match.start()], part]
            end = match.end()
        return Template(name, tuple(part for part in (*parts, text[end:]) if part))

    @property
    def indices(self) -> list[int | None]:
        """The `index` of each placeholder, in order."""
        return [part.index for part in self.parts if isinstance(part, Placeholder)]

    def with_names(self, names: Sequence[str]) -> "Template":
        """Return the template with an index for each name, or raise `InputError`.

        If an input is called "x", `{{x}}` is that one.
        """
        parts = list(self.parts)
        for place, part in enumerate(parts):
            if isinstance(part, str):
                self._check_not_missed(part, names)
            elif part.name or (part.index is None and "x" in names):
                parts[place] = replace(part, index=self._index_of(part.name or "x", names), name="")
        return Template(self.name, tuple(parts))

    def _index_of(self, name: str, names: Sequence[str]) -> int:
        """Return the index of the input of that name, or raise `InputError`."""
        if name in names:
            return names.index(name)
        if names:
            cause = f"no input has that name. {validate.suggestion(name, names)}"
        else:
            cause = (
                "the inputs have no names. Give the problem its inputs as a dict, with the Program "
                "itself as the score, or call the Program with a dict."
            )
        raise InputError(f"{self.name} has {{{{{name:.60}}}}}, but {cause} {_HOW_TO_WRITE}")

    def _check_not_missed(self, text: str, names: Sequence[str]) -> None:
        """Raise `InputError` if a literal text has a name that could not be read as one."""
        if "{{" not in text:
            return
        for index, name in enumerate(names):
            if match := re.search(rf"\{{\{{\s*{re.escape(name)}\s*(:[^{{}}]*)?\}}+", text):
                raise InputError(
                    f"{self.name} has {match[0]}, which is no placeholder. One ends with two "
                    "braces, and its name begins with a letter and holds no brace. Correct it, or "
                    f"write {{{{x[{index}]}}}}."
                )

    def check_size(self, n_inputs: int) -> None:
        """Raise `InputError` if it asks for an input beyond the last."""
        highest = max((index or 0 for index in self.indices), default=-1)
        if highest >= n_inputs:
            raise InputError(
                f"{self.name} has {{{{x[{highest}]}}}}, but the last input is x[{n_inputs - 1}]. "
                "They count from 0."
            )

    def fill(self, x: Floats) -> str:
        """Return the text at one point."""
        return "".join(p if isinstance(p, str) else " ".join(p.texts(x)) for p in self.parts)

    def fill_arguments(self, x: Floats) -> list[str]:
        """Return it as one argument of a command, or as one for each input if it is `{{x}}`."""
        if len(self.parts) == 1 and isinstance(self.parts[0], Placeholder):
            return self.parts[0].texts(x)
        return [self.fill(x)]


def check_together(templates: Sequence[Template]) -> None:
    """Raise `InputError` if a program's templates give it no input, or lose one to single braces.

    A script may have `{x[0]}` for its own reasons, so it is a fault only if that input is unused.
    """
    used = {index for template in templates for index in template.indices}
    if None in used:  # `{{x}}` uses every input, and a name may stand for any.
        return
    for template in templates:
        for text in (part for part in template.parts if isinstance(part, str)):
            for match in _SINGLE_BRACES.finditer(text):
                if int(match[1]) not in used:
                    raise InputError(f"{template.name} has {match[0]}. {_HOW_TO_WRITE}")
    if not used:
        raise InputError(
            f"No input would reach the program, from its command or its templates. {_HOW_TO_WRITE}"
        )


def _read_placeholder(content: str) -> Placeholder | None:
    """Return the placeholder that has this between its braces, or None if there is none."""
    match = _CONTENT.fullmatch(content)
    if not match:
        return _read_named(content.strip()) if content and not _INDEXED.match(content) else None
    index = int(match["index"]) if match["index"] else None
    if match["format"] is None:
        return Placeholder(index)
    form = _FORMAT.fullmatch(match["format"])
    return Placeholder(index, form[0], int(form["width"] or 0) or None) if form else None


def _read_named(content: str) -> Placeholder:
    """Return the placeholder for a name, which a colon and a format may follow."""
    name, colon, rest = content.rpartition(":")
    if colon and (form := _FORMAT.fullmatch(rest)):
        return Placeholder(None, form[0], int(form["width"] or 0) or None, name.strip())
    return Placeholder(None, name=content)
