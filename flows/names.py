"""What a study's deployment, dated stores and artifacts are called."""

import hashlib
import itertools
import re
import unicodedata
from pathlib import Path

_MAX_SLUG_BYTES = 200  # With a time and ".zarr", it must fit the 255 of a file's name.


def slug(name: str) -> str:
    """Return the name in lower-case words with hyphens, in any script."""
    if name.isascii():
        return ascii_slug(name)
    # Marks belong to words: they are the vowels of many scripts.
    runs = itertools.groupby(
        unicodedata.normalize("NFC", name).lower(), lambda c: unicodedata.category(c)[0] in "LMN"
    )
    words = "-".join("".join(run) for is_word, run in runs if is_word)
    return words.encode()[:_MAX_SLUG_BYTES].decode(errors="ignore") or "study"


def ascii_slug(name: str) -> str:
    """Return the name's ASCII words with hyphens, which is all that the first release kept."""
    return "-".join(re.findall("[a-z0-9]+", name.lower())) or "study"


def artifact_key(name: str) -> str:
    """Return a key for Prefect, which takes only ASCII. A digest stands for the other letters."""
    return ascii_slug(name) if slug(name).isascii() else f"{ascii_slug(name)}-{_digest(name)}"


def store_stem(name: str, deployment: str | None) -> str:
    """Return how a dated store's name begins. A deployment of the first release keeps its way."""
    return ascii_slug(name) if deployment == ascii_slug(name) else slug(name)


def deployment_names(name: str, path: Path) -> list[str]:
    """Return the names that a study's deployment may have, with the plainest first."""
    with_folder = slug(f"{slug(name)} {path.parent.name}")
    return [slug(name), with_folder, f"{with_folder}-{_digest(str(path))}"]


def _digest(text: str) -> str:
    """Return eight characters that stand for the text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
