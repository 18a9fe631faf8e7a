"""The numbers that river gauges and their loggers send in place of a stage or a discharge."""

import math

from fieldcast.stream.model.units import LENGTH

_NINES = (9999, 99_999, 999_999, 9_999_999)
_INTEGER_LIMITS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_CODES = frozenset((*_NINES, *_INTEGER_LIMITS))
_FEET = (LENGTH["in"], LENGTH["ft"], LENGTH["ft"] ** 3)
_CONVERTED = frozenset(
    (
        999,
        *(code * size for code in _CODES for size in (1, 0.1, 0.01, 0.001, 1 / 3600, *_FEET)),
        *(round(code * size, places) for code in _CODES for size in _FEET for places in (2, 3)),
    )
)
_SINGLE_PRECISION = 2e-7


def is_code(value: float) -> bool:
    """Whether this is four to seven nines or the limit of an integer type, of either sign."""
    return abs(value) in _CODES


def may_be_code(value: float) -> bool:
    """Whether this is a code after a change of unit, such as 65.535. A river may also be there."""
    return any(math.isclose(abs(value), code, rel_tol=_SINGLE_PRECISION) for code in _CONVERTED)
