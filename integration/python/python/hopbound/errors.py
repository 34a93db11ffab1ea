"""What goes wrong, sorted by what the caller does next.

Each exception takes just its message, so it crosses from a loader's worker as it is.
"""

import sys
import warnings


class Error(Exception):
    """The base of Hopbound's exceptions."""


class InputError(Error, ValueError):
    """An argument or a file is at fault. Correct it."""


class NoFitError(Error):
    """No plan keeps the bounds within the limits. Loosen either."""


class TooLargeError(Error):
    """The answer is more than a server will make. Ask for less, as with a smaller batch."""


class UnavailableError(Error, ConnectionError):
    """A server is down or busy. A read is safe to repeat."""


class DeadlineError(UnavailableError, TimeoutError):
    """A server did not answer in time. Try again, or allow more."""


class ClusterError(Error):
    """A server is damaged, refuses this client, or belongs to another cluster."""


class InputWarning(UserWarning):
    """Something in the input was guessed or left out, and the work went on."""


def warn(message: str) -> None:
    """Issues an `InputWarning` at the line that called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
