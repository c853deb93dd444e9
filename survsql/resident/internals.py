"""What DuckDB's Python package knows and does not publish. Without it queries are slower, and no less right."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import duckdb

from survsql.store.engine import Connection


@dataclass
class _Own:
    """How many of the counted statements are known to change nothing."""

    started: int = 0
    finished: int = 0


_own: defaultdict[Hashable, _Own] = defaultdict(_Own)
_counting = threading.Lock()


class Changes:
    """DuckDB counts the statements that may change what SQL means, on all connections: DDL, SET, BEGIN and the like.

    It counts survsql's own PREPARE and EXECUTE too, so those are taken off, for each open `database`.
    """

    def __init__(self, connection: Connection, database: Hashable) -> None:
        self._count: Callable[[], int] = connection._catalog_version
        self._own = _own[database]

    @staticmethod
    def are_counted(connection: Connection) -> bool:
        return hasattr(connection, "_catalog_version")

    def bounds(self) -> tuple[int, int]:
        """The two differ while another connection is running one of survsql's own."""
        finished, count = self._own.finished, self._count()
        return count - self._own.started, count - finished

    @contextmanager
    def harmless(self) -> Iterator[None]:
        """Around one counted statement."""
        with _counting:
            self._own.started += 1
        is_done = False
        try:
            before = self._count()
            yield
            is_done = self._count() > before
        finally:
            with _counting:
                self._own.finished += is_done
                self._own.started -= not is_done


def collation(kind: Any) -> str:
    """Of a VARCHAR type; empty if it has none."""
    read = getattr(getattr(duckdb, "_seam", None), "collation", None)
    return str(read(kind)) if read else "unknown"
