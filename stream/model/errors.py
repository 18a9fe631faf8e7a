"""The sender's or the user's fault, as opposed to ours: any other exception is a bug."""


class BadInput(ValueError):
    """A message, file or setting that cannot be used. Its text is one line naming the cause."""


class UnusableInput(BadInput):
    """A sound observation that one monitor cannot use, though another may."""


def missing_extra(needed_by: str, extra: str) -> BadInput:
    return BadInput(
        f'{needed_by} needs an extra: run pip install ".[{extra}]" in your clone of fieldcast'
    )
