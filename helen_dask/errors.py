"""The one error and the one warning that users are meant to see."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the fix; the command exits with 2."""


class HelenWarning(UserWarning):
    """The run went on, but its result deserves a second look."""
