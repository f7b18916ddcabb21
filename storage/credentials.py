"""Keep passwords, keys and tokens out of what is stored, logged or shown.

An address can hold one before its host, or as a parameter in its query, in its fragment or after a
semicolon. What is surely a credential is masked, and refused in an address that must be shown
whole. What may be one, such as a long random text, is only masked.
"""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

from rarecore.util.errors import InputError

MASK = "***"
_SECRET_NAME = re.compile(
    "secret|token|passw(?:or)?d|passphrase|credential|signature|(?:access|api|account)[_-]?key",
    re.IGNORECASE,
)
# These count only as a word of a parameter's name, since "design" and "author" are no secrets.
_SECRET_WORD = re.compile(
    r"\w*(?:key|pwd|auth)\d*|sig|pw|pass|passcode|authori[sz]ation|authentication|creds?|jwt|bearer"
    r"|sas|hmac|otp|\w*sessi(?:oni)?d"
)
_DOUBTFUL_WORD = re.compile(r"code|session|sid|ticket|cookie|hash|pin|login|\w*sig|signed|sign")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
# A password may hold any character, so it reaches to the last @ before the path. A web server's
# port is none.
_USER = re.compile(
    r"(?:(?<=://)|(?<=http:/)|(?<=https:/))"
    r"(?!(?:(?<=http://)|(?<=https://))[^\s/:@]*:\d+/)"
    r"(?:[^\s/:]*:[^\s@]*[^\s/]*|(?P<alone>[^\s/:?#]+))(?=@)"
)
# In these schemes, what stands alone before the @ names an account or a container.
_NAMES_AN_ACCOUNT = re.compile(
    r"(?:abfss?|az|wasbs?|oci|ssh|s?ftp|scp|rsync|smb|(?:web)?hdfs|(?:postgres|mysql)[\w+]*)://$",
    re.IGNORECASE,
)
_PARAMETER = re.compile(r"(?<=[?&;#])(?=(?P<name>[\w.%\[\]-]+)=(?P<value>[^\s&]+))")
_WEB_ADDRESS = re.compile(r"https?://[^\s/?#]*(\S*)", re.IGNORECASE)
# Tuned: a shorter run of letters and digits is as likely to be the name of a file or a case.
_RANDOM_TEXT = re.compile(r"(?<![A-Za-z\d])(?=[A-Za-z]*\d)(?=\d*[A-Za-z])[A-Za-z\d]{24,}")
_MIN_SECRET_LENGTH = 8  # Masking a value such as "1" would garble every message.
_MIN_REMEMBERED_LENGTH = 6  # Lower, since these are known to be credentials

_remembered: set[str] = set()


class _Credential(NamedTuple):
    """A part of a text that is to be masked, the secret within it, and whether it surely is one."""

    start: int
    end: int
    secret: str
    is_sure: bool


def is_secret(name: str) -> bool:
    """Tell whether the name of an option or an environment variable suggests a secret."""
    return bool(_SECRET_NAME.search(name))


def without_url_credentials(text: str) -> str:
    """Return the text with the credentials of its addresses masked."""
    parts, position = [], 0
    for start, end, _, _ in sorted(_credentials(text)):
        if start >= position:
            parts += [text[position:start], MASK]
        position = max(position, end)
    return "".join(parts) + text[position:]


def remember_credentials(text: str) -> None:
    """Have `redacted` mask this text's credentials wherever they turn up.

    A library's error may quote a password without the address that would give it away.
    """
    secrets = {found.secret for found in _credentials(text) if found.is_sure}
    secrets.update(map(unquote, list(secrets)))
    _remembered.update(secret for secret in secrets if len(secret) >= _MIN_REMEMBERED_LENGTH)


def redacted(text: str) -> str:
    """Return the text without credentials: of addresses, the environment's, or remembered ones."""
    text = without_url_credentials(text)
    secrets = {value for name, value in os.environ.items() if value in text and is_secret(name)}
    secrets = {secret for secret in secrets if len(secret) >= _MIN_SECRET_LENGTH}
    for secret in sorted(secrets | _remembered, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text


def refuse_credentials(address: str) -> None:
    """Raise `InputError` if the address holds credentials."""
    if any(found.is_sure for found in _credentials(address)):
        raise InputError(
            f"{redacted(address)} holds credentials, which would reach logs and Prefect. Remove "
            "them, and give them in the environment, such as AWS_SECRET_ACCESS_KEY."
        )


def _credentials(text: str) -> Iterator[_Credential]:
    """Yield the credentials of the addresses in a text. They may overlap."""
    for user in _USER.finditer(text):
        if not (user["alone"] and _NAMES_AN_ACCOUNT.search(text, 0, user.start())):
            name, _, password = user[0].partition(":")
            yield _Credential(*user.span(), password or name, True)
            if _RANDOM_TEXT.search(name):  # A token may stand in place of the user's name.
                yield _Credential(*user.span(), name, True)
    for parameter in _PARAMETER.finditer(text):
        name, value = unquote(parameter["name"]), parameter["value"]
        words = [word.lower() for word in _WORD.findall(name)]
        span = parameter.start(), parameter.end("value")
        if is_secret(name) or any(map(_SECRET_WORD.fullmatch, words)):
            yield _Credential(*span, re.split("[;#]", value)[0], True)
        elif any(map(_DOUBTFUL_WORD.fullmatch, words)):
            yield _Credential(*span, value, False)
        elif unquote(value) != value:  # It may be another address, escaped.
            yield from (_Credential(*span, *inner[2:]) for inner in _credentials(unquote(value)))
    for address in _WEB_ADDRESS.finditer(text):
        for found in _RANDOM_TEXT.finditer(text, *address.span(1)):
            yield _Credential(*found.span(), found[0], False)
