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
_MIN_SECRET_LENGTH = 8  # Masking a value such as "1" would garble every message.


def is_secret(name: str) -> bool:
    """Tell whether the name of an option or an environment variable suggests a secret."""
    return bool(re.search(_SECRET_NAME, name, re.IGNORECASE))


def without_url_credentials(text: str) -> str:
    """Return the text with the passwords and secret query parameters of its URLs masked."""
    return _IN_URLS.sub(_MASK, text)


def redacted(text: str) -> str:
    """Return the text without the credentials of URLs, or those in this process's environment."""
    for name, value in os.environ.items():
        if len(value) >= _MIN_SECRET_LENGTH and value in text and is_secret(name):
            text = text.replace(value, _MASK)
    return without_url_credentials(text)


def refuse_credentials(address: str) -> None:
    """Raise `InputError` if the address holds credentials."""
    if without_url_credentials(address) != address:
        raise InputError(
            f"{redacted(address)} holds credentials, which would reach logs and Prefect. Remove "
            "them, and give them in the environment, such as AWS_SECRET_ACCESS_KEY."
        )
