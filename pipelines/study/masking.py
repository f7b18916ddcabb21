"""Mask the credentials in a study as a store records it, and still tell two studies apart.

What is masked may choose the data, as the key of a shared file does. So a store holds a digest of
each masked text beside it.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

from storage.credentials import MASK, is_secret, without_url_credentials

# A password says only who asks, and never what for. So it may be renewed within one store.
_PASSWORD = re.compile(
    r"(://[^\s/:@]+:)(?!\d+/|x-oauth-basic@)[^\s/]+(?=@)|([?&;](?:passw(?:or)?d|pwd)=)[^\s&;#]+",
    re.IGNORECASE,
)
# What was masked in the stores that hold no digests. It must stay as it is, for them to resume.
_MASKED_WITHOUT_DIGESTS = re.compile(
    r"(?<=://)[^\s/:@]*:[^\s@]*[^\s/]*(?=@)|(?<=[?&])[\w-]*"
    r"(?:secret|token|password|passwd|credential|signature|sig|key)[\w-]*=[^\s&]+",
    re.IGNORECASE,
)
# The usual cost of scrypt for a password. A fast digest would let a store's reader guess secrets.
_SCRYPT_COST = 2**14


def masked(study: Any) -> Any:
    """Return a copy of a study's JSON, with its credentials masked."""
    return map_texts(study, _mask)


def masked_without_digests(study: Any) -> Any:
    """Return a copy of a study's JSON, as a store that holds no digests would record it."""
    return map_texts(study, lambda _, text: _MASKED_WITHOUT_DIGESTS.sub(MASK, text))


def places_without_digests(study: Any) -> list[str]:
    """Return the places of the texts that `masked_without_digests` changes."""
    places = []

    def note(place: str, text: str) -> None:
        if _MASKED_WITHOUT_DIGESTS.search(text):
            places.append(place)

    map_texts(study, note)
    return places


def digests(study: Any) -> dict[str, str]:
    """Return a digest of each text that `masked` changes, by its place, such as "model.url"."""
    found = {}

    def note(place: str, text: str) -> None:
        if (shown := _mask(place, text)) != text:
            found[place] = _digest(_PASSWORD.sub(r"\1\2", text), salt=f"{place} {shown}")

    map_texts({key: study[key] for key in ("model", "target", "methods") if key in study}, note)
    return found


def map_texts(value: Any, function: Callable[[str, str], Any], place: str = "") -> Any:
    """Return a copy of a JSON value, with `function(place, text)` in place of each text."""
    if isinstance(value, dict):
        prefix = f"{place}." if place else ""
        return {key: map_texts(item, function, prefix + key) for key, item in value.items()}
    if isinstance(value, list):
        return [map_texts(item, function, f"{place}[{i}]") for i, item in enumerate(value)]
    return function(place, value) if isinstance(value, str) else value


def _mask(place: str, text: str) -> str:
    """Mask the credentials of a text's addresses, or all of it if its key names a secret."""
    if place.startswith("sweep."):  # Its values are the store's labels, and were checked as such.
        return text
    return MASK if is_secret(place.rpartition(".")[2]) else without_url_credentials(text)


@functools.cache
def _digest(text: str, salt: str) -> str:
    """Return a digest from which the text is costly to guess."""
    return hashlib.scrypt(text.encode(), salt=salt.encode(), n=_SCRYPT_COST, r=8, p=1).hex()[:32]
