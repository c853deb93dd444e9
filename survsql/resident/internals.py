"""What DuckDB's Python package knows and does not publish. Without it queries are slower, and no less right."""

from typing import Any

import duckdb

from survsql.store.engine import Connection


def changes(connection: Connection) -> int | None:
    """How many statements that may change what a name means have run on this connection: DDL, SET, USE, BEGIN, ..."""
    count = getattr(connection, "_catalog_version", None)
    return int(count()) if count else None


def collation(kind: Any) -> str:
    """Of a VARCHAR type; empty if it has none."""
    read = getattr(getattr(duckdb, "_seam", None), "collation", None)
    return str(read(kind)) if read else "unknown"
