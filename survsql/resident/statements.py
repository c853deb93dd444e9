"""Compiled statements and the catalog's answers, kept while nothing changes. Results are never kept."""

import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import duckdb

from survsql.compiler import Compiled
from survsql.compiler.catalog import Relation
from survsql.kernels.register import Run
from survsql.quoting import identifier
from survsql.resident.internals import changes
from survsql.resident.versions import Sight
from survsql.store.catalog import Lookups
from survsql.store.engine import Connection, held_rows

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

    def result(self, connection: Connection, run: Run, params: dict[str, Any] | None) -> duckdb.DuckDBPyRelation:
        """Estimates are made now: later the design or the rows may differ, and what the UDFs report would be lost."""
        sql, names = self.compiled.sql, list(self.compiled.shown_columns)
        if not self.compiled.has_estimates:
            return connection.sql(sql, params=params)
        lazy = connection.sql(sql, params=params) if params or not self.compiled.is_reusable else None
        held = self._held(connection) if lazy is None else lazy.materialize()
        if names:
            notes = held.project(f"unnest(#{len(names) + 1}) AS note").filter("note IS NOT NULL").distinct()
            for (note,) in notes.fetchall():
                run.note(*note)
        elif any(re.search(r"[_:][0-9]+$", name) for name in held.columns):
            # Holding rows renames the columns whose names repeat. Asking for the query's own names binds it again.
            names = (connection.sql(sql) if lazy is None else lazy).columns
        if not names:
            return held
        return held.project(", ".join(f"#{at} AS {identifier(name)}" for at, name in enumerate(names, 1)))

    def _held(self, connection: Connection) -> duckdb.DuckDBPyRelation:
        if not (self.name and self.compiled.handovers):
            return held_rows(connection, self.compiled.sql)
        if not self.is_prepared:
            connection.execute(f"PREPARE {self.name} AS {self.compiled.sql}")
            self.is_prepared = True
        return connection.sql(f"EXECUTE {self.name}")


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
        self._state, self._is_closed, queries = None, False, self.lookups.queries
        before = len(queries)
        try:
            yield
        finally:
            if self._is_closed:  # it changed nothing, though running it may add to the count
                count = changes(self._connection)
            while not self._is_closed and len(queries) > before:
                queries.popitem()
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
