"""Gives a property the same type and row shape in every batch.

A cluster's schema has no types, so an array takes its type from the values of its batch. Those can
all be missing, or all be whole numbers among floats.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Column = NDArray[Any]


def blank(example: Column, rows: int) -> Column:
    """Zeros with the type and the row shape of `example`."""
    return np.zeros((rows, *example.shape[1:]), example.dtype)


def widened(column: Column, example: Column) -> Column:
    """`column`, as floats if it has lone integers and `example` has lone floats."""
    is_narrower = column.ndim == example.ndim == 1 and column.dtype.kind == "i"
    return column.astype(example.dtype) if is_narrower and example.dtype.kind == "f" else column


def filled(name: str, column: Column, missing: list[int], fill: ArrayLike) -> Column:
    """`column` with `fill` in the `missing` rows. Its type holds `fill` even if none is missing."""
    row = np.asarray(fill)
    if row.ndim and row.shape != column.shape[1:]:
        raise InputError(
            f"the fill of {name} has the shape {row.shape}, and its values have {column.shape[1:]}"
        )
    # An integer array cannot hold NaN, nor an unsigned one -1.
    with np.errstate(invalid="ignore"):
        fits = column.dtype.kind == "f" or np.all(row.astype(column.dtype) == row)
    if not fits:
        column = column.astype(np.promote_types(column.dtype, row.dtype))
    column[missing] = row
    return column
