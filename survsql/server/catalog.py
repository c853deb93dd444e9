"""The database that is served, and PostgreSQL's catalog of it.

The file is locked against writers while it is served, so the catalog is built once. It is a small database of its
own, where no name can clash with a user's.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from survsql.compiler.syntax.statements import POPULATION
from survsql.database import connect
from survsql.errors import warn
from survsql.quoting import fold, text
from survsql.resident.keeping import ResidentWeights
from survsql.server import types
from survsql.server.failures import INVALID_VALUE, Failure
from survsql.server.sandbox import Sandbox
from survsql.server.settings import DEFAULTS
from survsql.sqlfiles import sql_file
from survsql.store.population import population_tables


class Served:
    def __init__(self, path: Path, memory: str, folder: Path) -> None:
        """`folder` takes the catalog and DuckDB's temporary files."""
        with connect(path, read_only=True) as db:  # which explains a file that is missing, locked or too new
            surveys, population = db.surveys(), population_tables(db.connection)
            self.name: str = db.sql("SELECT current_database()").fetchall()[0][0]
            schemas = [name for (name,) in db.sql(sql_file("server/schemas")).fetchall()]
            columns = db.sql(sql_file("server/columns")).to_arrow_table().to_pylist()
            zones = db.sql("SELECT name FROM pg_timezone_names()").fetchall()
        if surveys and not population:
            warn(f"The database, or a schema in it, is named {POPULATION}, so aggregates there are not estimates.")
        shown = {(table, column) for table, own in population.items() for column in own}
        columns += [
            column | {"schema": POPULATION, "definition": ""}
            for column in columns
            if column["schema"] == "main" and (column["relation"], column["name"]) in shown
        ]
        self.population = set(map(fold, population))
        self._schemas = {fold(name): name for name in [*schemas, *([POPULATION] if population else [])]}
        self._tables = {(fold(column["schema"]), fold(column["relation"])) for column in columns}
        self._zones = {fold(name): name for (name,) in zones}
        self.columns = _types_by_name(columns)
        _build(folder / "catalog.duckdb", self.name, list(self._schemas.values()), columns)
        self.data = Sandbox(path.expanduser(), memory, folder / "data")
        # Many tools connect anew for each query, and the weights in memory would go with their last connection.
        self._weights = ResidentWeights(self.data.root)
        self._weights.look()
        self.catalog = Sandbox(folder / "catalog.duckdb", "256MB", folder / "catalog")
        listed = self.catalog.root.sql("SELECT schema_name, table_name FROM duckdb_tables()").fetchall()
        self.catalog_tables = set(listed)

    def close(self) -> None:
        self._weights.release()
        self.data.root.close()
        self.catalog.root.close()

    def schemas(self, search_path: Sequence[str]) -> list[str]:
        """Those of a search path that exist, and `main`, which DuckDB always searches. `public` stands for it."""
        names = ["main" if name == "public" and name not in self._schemas else name for name in search_path]
        return [self._schemas[name] for name in dict.fromkeys([*names, "main"]) if name in self._schemas]

    def stored_schemas(self, search_path: Sequence[str]) -> list[str]:
        return [name for name in self.schemas(search_path) if not (self.population and name == POPULATION)]

    def schema_of(self, table: str, search_path: Sequence[str]) -> str | None:
        return next((name for name in self.schemas(search_path) if (fold(name), fold(table)) in self._tables), None)

    def time_zone(self, name: str) -> str:
        # JDBC sends a fixed offset in this form, whose sign is that of the Etc zones.
        if offset := re.fullmatch(r"(?:gmt|utc)?([-+])0?([0-9]+)(?::00)?", fold(name)):
            name = f"Etc/GMT{offset[1]}{offset[2]}" if offset[2] == "0" or name[0].isalpha() else name
        if fold(name) not in self._zones:
            raise Failure(INVALID_VALUE, f"The time zone {name} is not known. Give a name, such as Europe/Oslo or UTC.")
        return str(self._zones[fold(name)])


def _types_by_name(columns: list[dict[str, Any]]) -> dict[str, types.Type]:
    """For the names that have one type wherever they occur."""
    found = defaultdict(set)
    for column in columns:
        found[fold(column["name"])].add(types.wire_type(column["type"]))
    return {name: kinds.pop() for name, kinds in found.items() if len(kinds) == 1}


def _build(path: Path, name: str, schemas: list[str], columns: list[dict[str, Any]]) -> None:
    inputs = {
        "given_schemas": [{"name": own} for own in schemas],
        "given_settings": [{"name": own, "setting": value} for own, value in DEFAULTS.items()],
        "given_types": [
            own._asdict()
            | {"element": own.element.oid if own.element else 0, "list": types.ARRAYS.get(own, own._replace(oid=0)).oid}
            for own in types.BY_OID.values()
        ],
        "given_columns": [
            own | {"type": types.wire_type(own["type"]).oid, "modifier": types.modifier(own["type"])} for own in columns
        ],
    }
    words = dict.fromkeys(["schema", "relation", "definition", "relation_label", "name", "label"], pa.string())
    numbers = dict.fromkeys(["position", "type", "modifier"], pa.int32())
    shapes = {"given_columns": pa.schema(words | numbers | {"nullable": pa.bool_()})}
    with duckdb.connect(path) as connection:
        for table, rows in inputs.items():
            connection.register(table, pa.Table.from_pylist(rows, shapes.get(table)))
        connection.execute(sql_file("server/catalog", database=text(name)))
        connection.execute(sql_file("server/functions"))
