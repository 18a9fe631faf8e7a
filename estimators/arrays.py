"""Names for the array types in signatures, and room for new stations in arrays.

Shapes and units are given in each docstring.
"""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

State = dict[str, Any]
"""What `save` returns: nested dicts (str keys), lists, arrays, numbers, str, bytes and None."""

T = TypeVar("T", bound=np.generic)


def padded(values: NDArray[T], stations: int) -> NDArray[T]:
    """With zeros for stations that are new; the last axis runs over stations."""
    extra = stations - values.shape[-1]
    if extra <= 0:
        return values
    return np.concatenate([values, np.zeros((*values.shape[:-1], extra), values.dtype)], axis=-1)
