"""One way to compile a loop: cached on disk, and free of the interpreter lock."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile with strict floating point: NaN and the order of sums are kept."""
    return _compile(function, fastmath=False)


def vectorised(function: F) -> F:
    """Compile with sums free to be reordered, which SIMD needs. NaN is still kept."""
    return _compile(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def _compile(function: F, fastmath: bool | set[str]) -> F:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        kernel: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, as in a read-only container.
        return cast(F, numba.njit(**options)(function))
    if cache := getattr(kernel, "_cache", None):
        cache.save_overload = partial(_save_if_possible, cache.save_overload)
    return cast(F, kernel)


def _save_if_possible(save: Callable[..., None], *compilation: object) -> None:
    """On a full disk, numba would fail the call for which it has just compiled the kernel."""
    with suppress(OSError):
        save(*compilation)
