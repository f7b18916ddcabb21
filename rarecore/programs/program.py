"""The class `Program`: a score whose every call runs another program in a folder of its own."""

import contextlib
import os
import shlex
import shutil
import socket
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.programs import process
from rarecore.programs.command import read_command
from rarecore.programs.files import Copy, check_name, list_copies, read_templates, write_template
from rarecore.programs.parsers import Parser, check_parser, read_output
from rarecore.programs.templates import Template, check_together
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

# The file in a failed call's folder that has its inputs, its command and the cause
_FAILURE = "failure.log"


@dataclass(frozen=True)
class _Contents:
    """What a program's options come to, once its files have been read.

    Attributes:
        words: The template of each word of the command.
        templates: Each file's name in the call's folder, and its template.
        copies: The other files there.
        command: The words, with digests in place of paths that may differ between machines.
        command_inputs: The index of each input in the command, once names have been looked up.
            It tells a journal when a name has come to stand for another input.
    """

    words: tuple[Template, ...] = field(compare=False)
    templates: tuple[tuple[str, Template], ...]
    copies: tuple[Copy, ...]
    command: tuple[str, ...]
    command_inputs: tuple[int | None, ...] = ()

    def with_names(self, names: Sequence[str]) -> "_Contents":
        """Return the contents with an index in place of each input's name."""
        words = tuple(word.with_names(names) for word in self.words)
        return replace(
            self,
            words=words,
            command_inputs=tuple(index for word in words for index in word.indices),
            templates=tuple((file, each.with_names(names)) for file, each in self.templates),
        )


@dataclass(frozen=True)
class Program(validate.Checked):
    """A score or an integrand that runs another program, such as a finite-element solver.

    Each call gets a new folder, writes the input files there, runs the command in it, and reads one
    number from the output. In the command and the templates, `{{x[0]}}` stands for the first input
    at full precision, `{{x[0]:.9e}}` for the same in that format, and `{{x}}` for all of them.
    If the problem's inputs have names, `{{load}}` and `{{load:.9e}}` stand for the one so named.

    A call fails if the program's exit status is not 0, if it passes its time limit, or if its
    number is missing or ambiguous. It then keeps its folder, which the error names. A problem takes
    a `Program` for a simulator, with or without `vectorized=False`.

    The files are read when the `Program` is made. Two are equal if they have the same command and
    way to read the output, and their files have the same content.

    Attributes:
        command: The program and its arguments, as a list. No shell reads it.
        templates: The files with placeholders: a list of paths, or a dict from each name in the
            call's folder to a path or to the text itself.
        files: The files and folders to copy as they are: a list of paths, or a dict by name.
        stdin: The name of the template or file that is the program's standard input, if any.
        output: The name of the file that has the answer. By default, the standard output. With
            ".", a function `parser` gets the call's folder as a `Path`.
        parser: A regular expression whose one group is the number, or a function that returns it
            from the output's text. By default the output must be just the number.
        time_limit: The seconds after which a call is ended, with all its children.
        folder: Where the calls' folders are made. By default, among the temporary files.

    Example:
        >>> import sys
        >>> code = "print('sag =', {{x[0]}} / {{x[1]}})"
        >>> sag = rc.Program([sys.executable, "-c", code], parser="sag = (.+)", time_limit=60)
        >>> sag([3.0, 2.0])
        1.5
    """

    command: Any = field(compare=False)
    _: KW_ONLY
    templates: Any = field(default=(), compare=False)
    files: Any = field(default=(), compare=False)
    stdin: str | None = None
    output: str | None = None
    parser: Parser = None
    time_limit: float | None = field(default=None, compare=False)
    folder: str | Path | None = field(default=None, compare=False)
    _contents: _Contents = field(init=False, repr=False)

    _is_program: ClassVar[bool] = True  # An `Evaluator` reads it.

    def __post_init__(self) -> None:
        check_parser(self.parser)
        if self.time_limit is not None:
            self._set(time_limit=validate.number("time_limit", self.time_limit, above=0))
        if self.folder is not None:
            if not isinstance(self.folder, str | os.PathLike):
                raise InputError(f"folder must be a path, not {self.folder!r:.80}.")
            self._set(folder=Path(self.folder).absolute())
        for option in ("stdin", "output"):
            if getattr(self, option) is not None:
                self._set(**{option: check_name(option, getattr(self, option))})

        templates, template_names = read_templates(self.templates)
        copies = list_copies(self.files)
        names = [*templates, *(copy.name for copy in copies)]
        self._check_names(templates, names)
        output = self.output or process.STDOUT
        texts, command = read_command(self.command, [*names, output], template_names)
        words = tuple(Template.parse("The command", text) for text in texts)
        check_together([*words, *templates.values()])
        self._set(_contents=_Contents(words, tuple(templates.items()), copies, command))

    def _check_names(self, templates: dict[str, Template], names: list[str]) -> None:
        """Raise `InputError` if the files in the call's folder do not go together."""
        for name, template in templates.items():
            if not template.indices:
                raise InputError(
                    f"The template {name} has no placeholder, such as {{{{x[0]}}}}. Add one, or "
                    "move it to files."
                )
            if name in (self.output, process.STDOUT, process.STDERR):
                raise InputError(f"{name} is both a template and an output. Rename one of them.")
        if self.stdin is not None and self.stdin not in names:
            hint = validate.suggestion(self.stdin, names)
            raise InputError(f"stdin is {self.stdin}, which is not in templates or files. {hint}")
        if self.output == "." and not callable(self.parser):
            raise InputError('output="." needs a function as parser, which gets the folder.')

    def __call__(self, x: Any) -> Any:
        """Return the program's number at a point `(d,)`, or at each row of a batch `(n, d)`.

        The point may also be a dict, from each input's name to its value.

        Raises:
            InputError: If no call can work, as when the program is not installed.
            ModelError: If this call fails.
        """
        names = list(x) if isinstance(x, Mapping) else []
        points = validate.array("x", list(x.values()) if names else x, max_ndim=1 if names else 2)
        if points.ndim == 2:
            return np.array([self(point) for point in points])
        point = np.atleast_1d(points)
        contents = self._contents.with_names(names)
        for template in (*contents.words, *dict(contents.templates).values()):
            template.check_size(len(point))
        command = [text for word in contents.words for text in word.fill_arguments(point)]

        folder = self._make_folder()
        has_failed = False
        try:
            self._write_inputs(contents, folder, point)
            process.run(command, folder, self.stdin, self.time_limit)
            output = self.output or process.STDOUT
            return read_output(self.parser, folder / output, output)
        except ModelError as error:
            has_failed = True
            with contextlib.suppress(OSError):  # The disk may be full.
                note = f"x = {point.tolist()}\n{shlex.join(command)}\n{error}\n"
                (folder / _FAILURE).write_text(note, errors="replace")
            raise ModelError(
                f"{Path(command[0]).name} failed: {str(error).rstrip('.')}. Its files are kept on "
                f"{socket.gethostname()} in {folder}"
            ) from error
        finally:
            if not has_failed:
                shutil.rmtree(folder, ignore_errors=True)

    def _make_folder(self) -> Path:
        """Make a new folder for one call."""
        try:
            if self.folder:
                Path(self.folder).mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="rarecore-call-", dir=self.folder))
        except OSError as error:
            raise InputError(
                f"No folder can be made in {self.folder or tempfile.gettempdir()}: "
                f"{error.strerror}. Give the Program another as folder."
            ) from None

    def _write_inputs(self, contents: _Contents, folder: Path, point: Floats) -> None:
        """Copy the files, and then fill in the templates, which may replace some of them."""
        for copy in contents.copies:
            if copy.name != self.output or not copy.digest:  # An old answer must not be read.
                copy.write(folder)
        for name, template in contents.templates:
            write_template(template, folder / name, point)


def with_input_names(evaluator: Evaluator, names: Sequence[str] | None) -> Evaluator:
    """Return the evaluator with the inputs' names looked up, if its function is a `Program`.

    The user's own `Program` is left as it is, since it may serve other problems too.

    Raises:
        InputError: If a placeholder has a name that no input has.
    """
    if not isinstance(evaluator.function, Program):
        return evaluator
    program = object.__new__(type(evaluator.function))
    vars(program).update(vars(evaluator.function))
    program._set(_contents=program._contents.with_names(names or ()))
    return evaluator.altered(function=program)
