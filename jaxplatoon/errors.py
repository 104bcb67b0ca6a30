"""The error that users' input can cause."""


class InputError(ValueError):
    """A study, file or argument cannot be used. The message names the cause and how to fix it."""
