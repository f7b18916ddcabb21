"""Read text files in the encodings that editors and spreadsheets save."""

import codecs
from pathlib import Path

from rarecore.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, what: str) -> str:
    """The text, without a byte-order mark and with plain newlines."""
    data = read_bytes(path, what)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"The {what} {path} is not text in a known encoding. Save it as UTF-8.")


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:  # UTF-16 without its mark
        return ["utf-16-le" if data[0] else "utf-16-be"]
    # UTF-8 with a stray byte is no code page: read as one, its names would fall apart.
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return ["utf-8"] if partly_utf8 else ["utf-8", "cp1252"]
