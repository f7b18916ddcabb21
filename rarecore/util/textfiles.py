"""Read text files in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from rarecore.util.errors import InputError

_MOST_BYTES = 50_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "latin-1")
# Before any comment, what another script's letters look like when they are read as Western ones
_GARBLED = re.compile(
    r"""^(?:[^#"'\n]|"[^"\n]*"|'[^'\n]*')*?(?:"[^"\n]*|'[^'\n]*)?(?:[^\0-\x7f]{3}|[\x80-\x9f])""",
    re.MULTILINE,
)


def read_bytes(path: Path, what: str, limit: int = _MOST_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"The {what} {path} is a folder or a device. Name a file.")
        if (size := path.stat().st_size) > limit:
            raise InputError(
                f"The {what} {path} has {size / 1e6:,.1f} MB, over the limit of "
                f"{limit / 1e6:,.0f} MB. Check that it is the right file, or shorten it."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, what: str, limit: int = _MOST_BYTES, exact: bool = False) -> str:
    """The text, without a byte-order mark and with plain newlines.

    No file says which code page it is in, so it is taken for the Western one. With `exact`, a
    file is refused if that garbles more than its comments.
    """
    data = read_bytes(path, what, limit)
    line = 1
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line += data[: error.start].count(b"\n")
            continue
        if "\0" in text:
            break
        text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        if not (garbled := exact and encoding in _CODE_PAGES and _GARBLED.search(text)):
            return text
        line = 1 + text[: garbled.end()].count("\n")
        break
    raise InputError(
        f"The {what} {path} is not text in a known encoding, at line {line}. Save it as UTF-8."
    )


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:  # UTF-16 without its mark
        return ["utf-16-le" if data[0] else "utf-16-be"]
    # UTF-8 with a stray byte is no code page: read as one, its names would fall apart.
    replaced = data.decode("utf-8", "replace")
    strays = replaced.count("\ufffd")
    letters = len(replaced) - len(replaced.encode("ascii", "ignore")) - strays
    return ["utf-8"] if letters >= strays else list(_CODE_PAGES)
