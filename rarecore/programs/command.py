"""Check a command line, which no shell will read, and which will run in another folder."""

import os
import shlex
from collections.abc import Collection, Mapping
from pathlib import Path, PurePath
from typing import Any

from rarecore.programs.files import digest_of
from rarecore.util.errors import InputError

_SHELL_WORDS = ("<", ">", ">>", "2>", "2>&1", "|", "&&", "||")
# A string with such an ending is a part of the model. Another may name a log, which changes.
_SCRIPT_SUFFIXES = (".py", ".sh", ".m", ".jl", ".r", ".pl", ".tcl", ".jar")


def read_command(
    given: Any, names: Collection[str], template_names: Mapping[Path, str]
) -> tuple[list[str], tuple[str, ...]]:
    """Return the command's words, and the same with a digest in place of each file of the model.

    Those files are the words that are a `Path`, a script, or a program with its folder. Their paths
    are made absolute, unless they are among the `names` of the files in the call's folder.
    `template_names` has the name there of each template's file.
    """
    if isinstance(given, str) and len(given.split()) > 1 and not Path(given).is_file():
        words = [word.strip("\"'") for word in shlex.split(given, posix=False)]
        raise InputError(f"command must be a list, since no shell splits it. Write {words}.")
    given = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f'command must be a list, such as ["solver", "deck"], not {given!r:.80}.')

    words = []
    identity = []
    for place, word in enumerate(given):
        text = _check_word(word)
        digest = None
        is_path = isinstance(word, os.PathLike)
        is_program = place == 0 and PurePath(text).name != text
        is_script = place > 0 and text.lower().endswith(_SCRIPT_SUFFIXES)
        if PurePath(text).as_posix() in names:
            if place == 0:  # A bare name would be looked for on the PATH.
                text = f".{os.sep}{PurePath(text)}"
        elif name := template_names.get(Path(text).absolute()):
            raise InputError(
                f"command has {text}, whose placeholders are not filled in. Write {name!r}, the "
                "file that each call makes from it."
            )
        elif is_path or is_program or is_script:
            path = Path(text).absolute()
            if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a long word)
                digest = digest_of(path)
            if os.path.exists(path):  # noqa: PTH110
                text = str(path)
        words.append(text)
        identity.append(digest or text)
    return words, tuple(identity)


def _check_word(word: object) -> str:
    """Return a word of the command as a string, or raise `InputError`."""
    if not isinstance(word, str | os.PathLike) or "\0" in str(word):
        raise InputError(f"Each word of command must be a string or a Path, not {word!r:.80}.")
    if word in _SHELL_WORDS:
        raise InputError(
            f"command has {word}, but no shell reads it. Use the options stdin and output, or put "
            "the steps in a script."
        )
    return os.fspath(word)
