"""What the package raises."""

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class SurveyError(Exception):
    """Bad input, or a question with no valid answer. The message names the cause and the fix."""


class Declined(Exception):
    """A faster way cannot do this work, and the plain way is to. It never reaches a user."""


class SurveyWarning(UserWarning):
    """The numbers were computed, but something about them needs a look before they are published."""


_sink: ContextVar[Callable[[str], None] | None] = ContextVar("sink", default=None)


@contextmanager
def warnings_to(sink: Callable[[str], None]) -> Iterator[None]:
    """Hand this thread's or task's warnings to `sink`. The `warnings` module's own state is the whole process's."""
    token = _sink.set(sink)
    try:
        yield
    finally:
        _sink.reset(token)


def warn(message: str) -> None:
    """Give a SurveyWarning that points at the user's own line."""
    if (sink := _sink.get()) is not None:
        sink(message)
        return
    package, level, frame = os.path.dirname(__file__), 1, sys._getframe()
    # A warning that waits for a transaction to end is given from a context manager.
    while frame.f_back and frame.f_code.co_filename.startswith((package + os.sep, contextlib.__file__)):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SurveyWarning, stacklevel=level)


def listing(names: Sequence[object], most: int = 6) -> str:
    """Names for a message, cut short when there are many."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence suggesting the nearest known name, or nothing."""
    spellings = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]}?" if nearest else ""
