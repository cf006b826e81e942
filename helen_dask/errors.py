"""The error and the warnings that users are meant to see."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the fix; the command exits with 2."""


class HelenWarning(UserWarning):
    """The run went on, but its result deserves a second look."""


class ConvergenceWarning(HelenWarning):
    """The iterations ran out."""


NO_VALID_PIXELS = (
    "The cube has no valid pixels: each lacks a good band, or holds one value in all of them. "
    "Check the no-data value, the mask and the bounding box."
)
