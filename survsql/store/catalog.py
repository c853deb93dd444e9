"""The compiler's view of a live database. One is made for each statement, and remembers what it looks up."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import duckdb

from survsql.compiler.catalog import Column, Function, Relation, TableMacro
from survsql.compiler.stored.macros import ROW
from survsql.compiler.syntax.statements import parameter_names
from survsql.kernels.register import called_in, register
from survsql.quoting import fold, identifier, text
from survsql.sqlfiles import sql_file
from survsql.store import designs
from survsql.store.engine import Connection, home_database, reported

T = TypeVar("T")

# Listing functions takes longer than compiling a query, and DuckDB's own do not change.
_built_in: dict[str, Function] = {}
_COMMON_TABLE_FUNCTIONS = ("range", "generate_series", "unnest")


class _Object(NamedTuple):
    database: str
    schema: str
    name: str
    view_sql: str | None
    in_search_path: bool
    search_position: int | None


@dataclass
class Lookups:
    """DuckDB's answers so far."""

    home: str | None = None
    objects: dict[str, list[_Object]] = field(default_factory=dict)
    entries: dict[str, dict[str, designs.Entry]] = field(default_factory=dict)
    table_macros: dict[str, list[TableMacro]] = field(default_factory=dict)
    schemas: dict[tuple[str, str | None], bool] = field(default_factory=dict)
    labels: dict[tuple[Relation, str], dict[float, str]] = field(default_factory=dict)
    udfs: set[str] = field(default_factory=set)  # that are registered
    # By the kind of question and a query, which may read what is outside the catalog, such as a file.
    queries: dict[tuple[str, ...], Any] = field(default_factory=dict)


class LiveCatalog:
    def __init__(
        self, connection: Connection, parameters: Mapping[str, object] | None = None, lookups: Lookups | None = None
    ) -> None:
        self._connection = connection
        self._parameters = parameters or {}
        self._known = lookups or Lookups()
        self.found: set[Relation] = set()

    @property
    def home(self) -> str:
        self._known.home = self._known.home or home_database(self._connection)
        return self._known.home

    def relation(self, parts: Sequence[str], inside: Relation | None = None) -> Relation | None:
        *qualifiers, name = map(fold, parts)
        if name not in self._known.objects:
            found = map(_Object._make, self._connection.execute(sql_file("lookups/objects"), [name]).fetchall())
            self._known.objects[name] = [candidate for candidate in found if fold(candidate.name) == name]
        ranked = [
            (rank, candidate)
            for candidate in self._known.objects[name]
            if (rank := self._rank(candidate, qualifiers, inside)) is not None
        ]
        if not ranked:
            return None
        best = min(ranked, key=lambda pair: pair[0])[1]
        entry = self.entries(best.database).get(name) if best.schema == "main" else None
        relation = Relation(*best[:4], entry.design if entry else None, entry.stored_design if entry else None)
        self.found.add(relation)
        return relation

    def _rank(self, found: _Object, qualifiers: list[str], inside: Relation | None) -> tuple[int, ...] | None:
        """DuckDB's order of search; None where these qualifiers cannot mean the object."""
        database, schema = fold(found.database), fold(found.schema)
        beside_view = inside is not None and found.database == inside.database
        near_view = inside is not None and beside_view and found.schema in (inside.schema, "main")
        if not qualifiers:
            reachable = found.in_search_path or near_view
        elif len(qualifiers) == 1:
            by_schema = [schema] == qualifiers and (found.in_search_path or beside_view or found.database == self.home)
            reachable = by_schema or ([database] == qualifiers and schema == "main")
        else:
            reachable = [database, schema] == qualifiers
        if not reachable:
            return None
        same_schema = inside is not None and beside_view and found.schema == inside.schema
        position = found.search_position or 0
        return (database != "temp", not same_schema, not near_view, position, found.database != self.home)

    def entries(self, database: str) -> dict[str, designs.Entry]:
        if database not in self._known.entries:
            self._known.entries[database] = designs.read_entries(self._connection, database)
        return self._known.entries[database]

    def has_schema(self, name: str, database: str | None) -> bool:
        if (name, database) not in self._known.schemas:
            found = self._connection.execute(sql_file("lookups/has_schema"), [name, database]).fetchall()
            self._known.schemas[name, database] = bool(found[0][0])
        return self._known.schemas[name, database]

    def survey_names(self) -> list[str]:
        """Without those whose table has been dropped in SQL."""
        names = [entry.name for entry in self.entries(self.home).values()]
        return sorted((name for name in names if self.relation([self.home, "main", name])), key=fold)

    def describe(self, query: str) -> list[Column]:
        return self._ask("columns", query, lambda own: list(map(Column, own.columns, map(str, own.types))))

    def register(self, udfs: Iterable[str]) -> None:
        register(self._connection, wanted := set(udfs) - self._known.udfs)
        self._known.udfs |= wanted

    def statistics(self, table: str, values: Sequence[str]) -> Sequence[dict[str, Any]]:
        query = f"SELECT {', '.join(f'stats({value})' for value in values)} FROM {table} LIMIT 1"
        if (key := ("statistics", query)) not in self._known.queries:
            rows = self._connection.execute(query).fetchall()
            self._known.queries[key] = [own or {} for row in rows for own in row]
        return list(self._known.queries[key])

    def _ask(self, kind: str, query: str, read: Callable[[duckdb.DuckDBPyRelation], T]) -> T:
        values = {name: self._parameters.get(name) for name in parameter_names(query)}
        if (key := (kind, query, repr(sorted(values.items())))) not in self._known.queries:
            with reported(generated=True):
                self.register(called_in(query))  # by a SELECT in it that is compiled already
                self._known.queries[key] = read(self._connection.sql(query, params=values or None))
        found: T = self._known.queries[key]
        return found

    def value_labels(self, table: Relation, column: str) -> dict[float, str]:
        if (table, column) not in self._known.labels:
            part, found = f"{table.name}:labels", []
            if table.schema == "main" and designs.has_table(self._connection, table.database, part):
                found = self.rows(
                    "SELECT TRY_CAST(code AS DOUBLE) AS number, label "
                    f"FROM {identifier(table.database, designs.SCHEMA, part)} "
                    f"WHERE lower(column_name) = lower({text(column)}) AND isfinite(number) ORDER BY number ASC"
                )
            self._known.labels[table, column] = dict(found)
        return self._known.labels[table, column]

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        return self._ask("rows", query, lambda own: own.fetchall())

    def function(self, name: str) -> Function | None:
        if not _built_in:
            _built_in.update(self._functions(internal=True))
        return _built_in.get(name) or self._user_functions.get(name.strip('"'))  # see own_names

    @cached_property
    def _user_functions(self) -> dict[str, Function]:
        return self._functions(internal=False)

    def _functions(self, internal: bool) -> dict[str, Function]:
        rows = self._connection.sql(sql_file("lookups/functions", row=text(ROW)), params=[internal]).fetchall()
        return {
            fold(name): Function(aggregate, bool(volatile), built_in, tuple(bodies or ()), tuple(parameters or ()))
            for name, aggregate, volatile, built_in, bodies, parameters in rows
        }

    def table_macros(self, name: str) -> list[TableMacro]:
        if name in _COMMON_TABLE_FUNCTIONS or name.startswith("read_"):
            return []
        if name not in self._known.table_macros:
            rows = self._connection.sql(sql_file("lookups/table_macros"), params=[name]).fetchall()
            self._known.table_macros[name] = [
                TableMacro(tuple(map(Column, names, [own or "" for own in types])), body) for names, types, body in rows
            ]
        return self._known.table_macros[name]

    def design_query(self, survey: Relation) -> str:
        # A database is named after its file, so its name is left out where possible.
        implied = survey.database == self.home and fold(self.home) != designs.SCHEMA
        table = identifier(*([] if implied else [survey.database]), designs.SCHEMA, designs.TABLE)
        return f"(SELECT design FROM {table} WHERE lower(name) = lower({text(survey.name)}))"
