"""Read text files in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from rarecore.util.errors import InputError

_MAX_BYTES = 50_000_000  # A larger file is most likely the wrong one, and would fill the memory.
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "latin-1")  # The second decodes the few bytes that the first lacks.
# Another script, read in a Western code page, shows as three non-ASCII characters in a row or as a
# control character. This finds either in a line, unless a # outside quotes comes before it.
_GARBLED = re.compile(
    r"""^(?:[^#"'\n]|"[^"\n]*"|'[^'\n]*')*?(?:"[^"\n]*|'[^'\n]*)?(?:[^\0-\x7f]{3}|[\x80-\x9f])""",
    re.MULTILINE,
)


def read_bytes(path: Path, what: str, limit: int = _MAX_BYTES) -> bytes:
    """Return a file's bytes, or raise an `InputError` that says why it cannot be read.

    Args:
        path: The file.
        what: What messages call it, such as "study file".
        limit: The most bytes that it may have.
    """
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


def read_text(path: Path, what: str, limit: int = _MAX_BYTES, exact: bool = False) -> str:
    """Return a file's text, without a byte-order mark and with plain newlines.

    The encoding is guessed. No file says which legacy code page it is in, so the Western one is
    assumed.

    Args:
        path: The file.
        what: What messages call it, such as "study file".
        limit: The most bytes that it may have.
        exact: Whether to refuse a file if that code page seems to garble more than its comments.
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
        garbled = _GARBLED.search(text) if exact and encoding in _CODE_PAGES else None
        if not garbled:
            return text
        line = 1 + text[: garbled.end()].count("\n")
        break
    raise InputError(
        f"The {what} {path} is not text in a known encoding, at line {line}. Save it as UTF-8."
    )


def _encodings(data: bytes) -> list[str]:
    """Return the encodings that the bytes may be in, in the order in which to try them."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:  # UTF-16 without its mark
        return ["utf-16-le" if data[0] else "utf-16-be"]
    # Text that is mostly valid UTF-8 is UTF-8 with a stray byte. Reading it in a code page would
    # garble its other letters, so it is better refused.
    replaced = data.decode("utf-8", "replace")
    strays = replaced.count("\ufffd")
    letters = len(replaced) - len(replaced.encode("ascii", "ignore")) - strays
    return ["utf-8"] if letters >= strays else list(_CODE_PAGES)
