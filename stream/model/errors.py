"""The errors that are a sender's or a user's fault. Any other exception is a bug."""

from collections.abc import Iterator
from contextlib import contextmanager


class BadInput(ValueError):
    """A message, file or setting that cannot be used. Its text is one line naming the cause."""


class UnusableInput(BadInput):
    """A valid observation that one monitor cannot use, though another may."""


class ForecastLeftOut(BadInput):
    """A radar file holds a forecast. Any measured frames in it have been given before this."""


class FutureStamp(BadInput):
    """A reading is stamped later than it arrived, so its sender's clock or the host's is wrong."""

    def __init__(self, reason: str, sender: str, stamp: float) -> None:
        super().__init__(reason)
        self.sender, self.stamp = sender, stamp


def missing_extra(needed_by: str, extra: str) -> BadInput:
    return BadInput(
        f'{needed_by} needs an extra: run pip install ".[{extra}]" in your clone of fieldcast'
    )


@contextmanager
def found_in(place: object, joiner: str = ": ") -> Iterator[None]:
    """Start the text of any `BadInput` with the file, line or key in which it was found."""
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{place}{joiner}{error}") from None
