"""Checks arguments, and gives them the forms that the native half takes."""

import operator
import os
import uuid
from collections.abc import Iterable
from typing import Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Path: TypeAlias = str | os.PathLike[str]
Root: TypeAlias = SupportsIndex | str | uuid.UUID
Roots: TypeAlias = ArrayLike | Iterable[Root]

MAX_U64 = 2**64 - 1
MAX_I64 = 2**63 - 1


def integer(name: str, value: SupportsIndex, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = operator.index(value)
    if not least <= number <= most:
        raise InputError(f"{name} must be from {least} to {most}, not {number}")
    return number


def array(name: str, value: object) -> NDArray[Any]:
    """`value` as an array of booleans, integers or floats, without a copy if it is one."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked values; fill them first")
    try:
        made = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as cause:
        raise InputError(f"{name} is not an array: {cause}") from cause
    if made.dtype.kind not in "biuf" or made.dtype.itemsize > 8:
        raise InputError(
            f"{name} must hold booleans, integers or floats of up to 64 bits, not {made.dtype}"
        )
    return made


def packed(numbers: NDArray[Any]) -> tuple[str, tuple[int, ...], NDArray[np.uint8]]:
    """The dtype, the shape and the bytes. It copies only an array that is laid out otherwise."""
    plain = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<"))
    return numbers.dtype.name, numbers.shape, plain.reshape(-1).view(np.uint8)


def integers(name: str, value: object) -> NDArray[np.int64]:
    made = array(name, value)
    if made.ndim != 1:
        raise InputError(f"{name} must have one dimension, not the shape {made.shape}")
    # NumPy makes floats of an empty list.
    if made.size and made.dtype.kind not in "iu":
        advice = "; numpy.flatnonzero gives the ids of a mask" if made.dtype.kind == "b" else ""
        raise InputError(f"{name} must be integers, not {made.dtype}{advice}")
    if made.size and made.dtype.kind == "u" and int(made.max()) > MAX_I64:
        raise InputError(f"{name} has {made.max()}, which does not fit int64")
    return np.require(made, np.int64, ["C", "A"])


def root(value: Root) -> str:
    """A root as the command takes it."""
    if isinstance(value, str | uuid.UUID):
        return str(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"a root is an integer, a text or a UUID, not {value!r}")
    return str(integer("a root", value, -MAX_I64 - 1, MAX_U64))


def roots(value: Roots) -> NDArray[np.int64] | list[str]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise TypeError(f"roots must be an array or a list, not {value!r}")
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "bif":
        return integers("roots", value)
    given: Iterable[Any] = value
    return [root(each) for each in given]
