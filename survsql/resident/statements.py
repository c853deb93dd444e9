"""Compiled statements and the catalog's answers, kept while nothing changes. Results are never kept."""

import datetime
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal

from survsql.compiler import Compiled
from survsql.compiler.catalog import Relation
from survsql.resident.internals import changes
from survsql.resident.versions import Sight
from survsql.store.catalog import Lookups
from survsql.store.engine import Connection

_MOST_STATEMENTS = 64
_MOST_LOOKUPS = 2000
# Their repr tells them apart.
_SIMPLE = (type(None), bool, int, float, str, Decimal, datetime.date)


@dataclass
class Statement:
    compiled: Compiled
    token: str  # of its run
    resident: Mapping[Relation, bool]  # which weights were in memory
    name: str = ""  # under which DuckDB may keep its plan
    is_prepared: bool = False


class Statements:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._kept: dict[tuple[str, str], Statement] = {}  # the most recently used is last
        self._state: object = None
        self._is_closed = False
        self.lookups = Lookups()

    def forget(self) -> None:
        self._kept, self.lookups = {}, Lookups()

    @contextmanager
    def during(self, sight: Sight) -> Iterator[None]:
        """Around one statement. Other connections' changes show in the files, and this one's in DuckDB's count."""
        count = changes(self._connection)
        if (sight, count) != self._state or len(self.lookups.queries) > _MOST_LOOKUPS:
            self.forget()
        is_known = count is not None and all(own and own.is_settled for own in sight.versions.values())
        self._state, self._is_closed = None, False
        try:
            yield
        finally:
            if not self._is_closed:
                self.lookups.queries.clear()
            else:  # it changed nothing, though running it may add to the count
                count = changes(self._connection)
            self._state = (sight, count) if is_known else None

    def has(self, sql: str) -> bool:
        return any(sql == own for own, _ in self._kept)

    def find(self, sql: str, values: Mapping[str, object]) -> Statement | None:
        found = self._kept.get(key) if (key := _key(sql, values)) else None
        return found and self.keep(sql, values, found)

    def keep(self, sql: str, values: Mapping[str, object], statement: Statement) -> Statement:
        if statement.compiled.is_reusable and (key := _key(sql, values)):
            self._is_closed = True
            if key not in self._kept and len(self._kept) < _MOST_STATEMENTS:
                statement.name = f"survsql_statement_{len(self._kept)}"
            else:
                statement.name = self._kept.pop(key if key in self._kept else next(iter(self._kept))).name
            self._kept[key] = statement
        return statement


def _key(sql: str, values: Mapping[str, object]) -> tuple[str, str] | None:
    return (sql, repr(sorted(values.items()))) if all(type(own) in _SIMPLE for own in values.values()) else None
