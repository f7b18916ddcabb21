"""The errors that rarecore raises on purpose. Each message names the cause and the fix."""


class RarecoreError(Exception):
    """Base of the errors whose message is meant for the user."""


class InputError(RarecoreError, ValueError):
    """An argument, option or file is wrong. Raised before any work is done."""


class StoppedError(RarecoreError, RuntimeError):
    """A study could not go on. What it had finished is stored, and running it again resumes."""


class ModelError(RarecoreError, RuntimeError):
    """A model's function misbehaved during a run."""
