"""Keep passwords, keys and tokens out of what is stored, logged or shown."""

import os
import re

from rarecore.util.errors import InputError

_MASK = "***"
_SECRET_NAME = "secret|token|password|passwd|credential|signature|(?:access|api|account)[_-]?key"
_IN_URLS = re.compile(
    rf"(?<=://)[^\s/:@]*:[^\s@]*[^\s/]*(?=@)|(?<=[?&])[\w-]*(?:{_SECRET_NAME}|sig|key)[\w-]*=[^\s&]+",
    re.IGNORECASE,
)
_SHORTEST_SECRET = 8  # Masking a value such as "1" would garble every message.


def is_secret(name: str) -> bool:
    return bool(re.search(_SECRET_NAME, name, re.IGNORECASE))


def without_url_credentials(text: str) -> str:
    return _IN_URLS.sub(_MASK, text)


def redacted(text: str) -> str:
    """Without the credentials of URLs, and those that this process has in its environment."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and value in text and is_secret(name):
            text = text.replace(value, _MASK)
    return without_url_credentials(text)


def refuse_credentials(address: str) -> None:
    if without_url_credentials(address) != address:
        raise InputError(
            f"{redacted(address)} holds credentials, which would reach logs and Prefect. Remove "
            "them, and give them in the environment, such as AWS_SECRET_ACCESS_KEY."
        )
