"""The stored designs: one row for each survey in `survsql.surveys`, as docs/file-format.md describes."""

import functools
from typing import NamedTuple

from survsql.design import Design
from survsql.design.serial import format_version, from_json, to_json
from survsql.errors import SurveyError
from survsql.quoting import fold, identifier
from survsql.sqlfiles import sql_file
from survsql.store.engine import Connection

FORMAT_VERSION = 2
SCHEMA, TABLE = "survsql", "surveys"
_read = functools.lru_cache(32)(from_json)


class Entry(NamedTuple):
    name: str
    owns_table: bool  # False for a user's table or view that was declared in place
    stored_design: str

    @property
    def design(self) -> Design:
        try:
            return _read(self.stored_design)
        except (ValueError, KeyError, TypeError) as error:
            raise SurveyError(f"The stored design of {self.name} is damaged. Add the survey again.") from error


def has_table(connection: Connection, database: str, table: str) -> bool:
    """Whether the survsql schema has this table."""
    exists = "FROM duckdb_tables() SELECT 1 WHERE database_name = ? AND schema_name = ? AND table_name = ?"
    return bool(connection.execute(exists, [database, SCHEMA, table]).fetchall())


def read_entries(connection: Connection, database: str) -> dict[str, Entry]:
    """By folded name."""
    if not has_table(connection, database, TABLE):
        return {}
    result = connection.sql(f"FROM {identifier(database, SCHEMA, TABLE)}")
    if "format_version" not in result.columns:
        raise SurveyError(f"The table {SCHEMA}.{TABLE} was not written by survsql, which needs that name. Rename it.")
    rows = [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]
    newest = max((row["format_version"] for row in rows), default=FORMAT_VERSION)
    if newest > FORMAT_VERSION:
        raise SurveyError(
            f"This database holds surveys in format version {newest}, which is newer than this survsql knows "
            f"(version {FORMAT_VERSION}). Upgrade survsql to open it."
        )
    return {fold(row["name"]): Entry(row["name"], row["owns_table"], row["design"]) for row in rows}


def write_entry(connection: Connection, database: str, name: str, owns_table: bool, design: Design) -> None:
    table = identifier(database, SCHEMA, TABLE)
    connection.execute(f"CREATE SCHEMA IF NOT EXISTS {identifier(database, SCHEMA)}")
    connection.execute(sql_file("catalog/surveys", table=table))
    delete_entry(connection, database, name)
    connection.execute(
        f"INSERT INTO {table} VALUES (?, ?, ?, ?)", [name, format_version(design), owns_table, to_json(design)]
    )


def delete_entry(connection: Connection, database: str, name: str) -> None:
    if entry := read_entries(connection, database).get(fold(name)):
        connection.execute(f"DELETE FROM {identifier(database, SCHEMA, TABLE)} WHERE name = ?", [entry.name])
