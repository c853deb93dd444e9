"""Compiled statements and the catalog's answers, kept while nothing changes. Results are never kept."""

import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import duckdb

from survsql.compiler import Compiled
from survsql.compiler.catalog import Relation
from survsql.kernels.register import Run
from survsql.quoting import identifier
from survsql.resident.internals import Changes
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
        self._prepared: set[str] = set()
        self._changes: Changes | None = None
        self._state: tuple[Sight, int] | None = None  # in which they were compiled
        self._read_only_tables = False  # of the present statement
        self.lookups = Lookups()

    def forget(self) -> None:
        self._kept, self.lookups = {}, Lookups()

    def deallocate(self) -> None:
        """The connection may be the caller's, or closed."""
        self.forget()
        while self._prepared:
            with suppress(duckdb.Error), self._harmless():
                self._connection.execute(f"DEALLOCATE {self._prepared.pop()}")

    @contextmanager
    def during(self, sight: Sight) -> Iterator[None]:
        """Around one statement. A commit shows in the files, and any other change in DuckDB's count."""
        versions = [own for own in sight.versions.values() if own and own.is_settled]
        self._changes, state = None, None
        if versions and len(versions) == len(sight.versions) and Changes.are_counted(self._connection):
            self._changes = Changes(self._connection, min((own.opening[0], own.path) for own in versions))
            least, most = self._changes.bounds()
            state = sight, least
        if not state or (sight, most) != self._state or len(self.lookups.queries) > _MOST_LOOKUPS:
            self.forget()
        self._state, self._read_only_tables, queries = state, False, self.lookups.queries
        before = len(queries)
        try:
            yield
        finally:
            while not self._read_only_tables and len(queries) > before:  # they may have read a file
                queries.popitem()

    def has(self, sql: str) -> bool:
        return any(sql == own for own, _ in self._kept)

    def find(self, sql: str, values: Mapping[str, object]) -> Statement | None:
        if not (key := _key(sql, values)) or key not in self._kept:
            return None
        self._kept[key] = self._kept.pop(key)
        return self._kept[key]

    def keep(self, sql: str, values: Mapping[str, object], statement: Statement) -> Statement:
        if statement.compiled.is_reusable and (key := _key(sql, values)):
            self._read_only_tables = True
            if key not in self._kept and len(self._kept) < _MOST_STATEMENTS:
                statement.name = f"survsql_{id(self):x}_{len(self._kept)}"
            else:
                statement.name = self._kept.pop(key if key in self._kept else next(iter(self._kept))).name
            self._kept[key] = statement
        return statement

    def result(self, statement: Statement, run: Run, params: dict[str, Any] | None) -> duckdb.DuckDBPyRelation:
        """Estimates are made now: later the design or the rows may differ, and what the UDFs report would be lost."""
        connection = self._connection
        sql, names = statement.compiled.sql, list(statement.compiled.shown_columns)
        if not statement.compiled.has_estimates:
            return connection.sql(sql, params=params)
        lazy = connection.sql(sql, params=params) if params or not statement.compiled.is_reusable else None
        held = self._held(statement) if lazy is None else lazy.materialize()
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

    def _held(self, statement: Statement) -> duckdb.DuckDBPyRelation:
        if not (statement.name and statement.compiled.handovers):
            if not isinstance(self._connection, Connection):  # the server's stand-in takes one statement at a time
                return self._connection.sql(statement.compiled.sql).materialize()
            # A query alone would be bound twice. A script keeps its rows if its last statement has none.
            with self._harmless():
                return self._connection.sql(f"{statement.compiled.sql}\n; DEALLOCATE survsql_nothing")
        if not statement.is_prepared:
            with self._harmless():
                self._connection.execute(f"PREPARE {statement.name} AS {statement.compiled.sql}")
            statement.is_prepared = True
            self._prepared.add(statement.name)
        with self._harmless():
            return self._connection.sql(f"EXECUTE {statement.name}")

    def _harmless(self) -> AbstractContextManager[None]:
        return self._changes.harmless() if self._changes else nullcontext()


def _key(sql: str, values: Mapping[str, object]) -> tuple[str, str] | None:
    return (sql, repr(sorted(values.items()))) if all(type(own) in _SIMPLE for own in values.values()) else None
