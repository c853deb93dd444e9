"""Opening a DuckDB database, transactions, and DuckDB's errors as SurveyErrors."""

import functools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb

from survsql.errors import SurveyError

Connection = duckdb.DuckDBPyConnection

# BI drivers lag behind DuckDB, and cannot open its newest format.
_STORAGE_VERSION = "v1.4.0"


def open_database(target: str | os.PathLike[str] | None, read_only: bool) -> Connection:
    name = ":memory:" if target is None else os.fspath(target) or ":memory:"
    if name.startswith(":memory:"):
        if read_only:
            raise SurveyError("A database in memory starts empty, so it cannot be read-only. Give a file.")
        return duckdb.connect(name)
    path = Path(name).expanduser()
    if read_only and not path.exists():
        raise SurveyError(f"There is no database at {path}. Check the path, or create it by adding a survey.")
    not_a_database = SurveyError(f"{path} is not a DuckDB database. Give a .duckdb file; data files are added to it.")
    # The file is left to DuckDB: on POSIX, opening and closing it here would release this process's lock on it.
    with reported(f"Could not open {path}: "), _explaining_locks(path):
        if not path.exists():
            # A file keeps its version. Reopening without the option lets other code in this process connect too.
            duckdb.connect(path, config={"storage_compatibility_version": _STORAGE_VERSION}).close()
        try:
            connection = duckdb.connect(path, read_only=read_only)
        except duckdb.Error as error:
            if re.search("not a valid DuckDB database|in-memory database", str(error)):
                raise not_a_database from None
            raise
    # Given a CSV or Parquet file, DuckDB opens a database in memory and would save nothing.
    if one_row(connection, "SELECT path FROM duckdb_databases() WHERE database_name = current_database()")[0] is None:
        connection.close()
        raise not_a_database
    return connection


@contextmanager
def _explaining_locks(path: Path) -> Iterator[None]:
    try:
        yield
    except duckdb.IOException as error:
        if not re.search(r"set lock|Conflicting lock|another process|already open in", str(error)):
            raise
        holder = re.search(r"(?:held|open) in\s+(.*?\(PID \d+\))", str(error))
        raise SurveyError(
            f"{path} is locked by another process{f': {holder[1]}' if holder else ''}. DuckDB allows one writer or "
            "any number of readers. Close it there, or have both open it read-only, or work on a copy."
        ) from None
    except duckdb.ConnectionException as error:
        if "different configuration" not in str(error):
            raise
        raise SurveyError(
            f"{path} is open in this process with other settings, such as read_only. Close that connection, or pass "
            "it to survsql.connect."
        ) from None


def one_row(connection: Connection, sql: str, parameters: list[Any] | None = None) -> tuple[Any, ...]:
    return tuple(connection.sql(sql, params=parameters).fetchall()[0])


def home_database(connection: Connection) -> str:
    return str(one_row(connection, "SELECT current_database()")[0])


def is_read_only(connection: Connection) -> bool:
    return bool(
        one_row(connection, "SELECT readonly FROM duckdb_databases() WHERE database_name = current_database()")[0]
    )


@contextmanager
def transaction(connection: Connection) -> Iterator[None]:
    """All or nothing. Inside the caller's own transaction, committing or rolling back is left to the caller."""
    if is_read_only(connection):
        raise SurveyError("The database is open read-only. Connect without read_only to change it.")
    # Trying BEGIN to find out would abort the caller's transaction.
    if one_row(connection, "SELECT txid_current()") == one_row(connection, "SELECT txid_current()"):
        yield
        return
    connection.begin()
    try:
        yield
    except BaseException:
        connection.rollback()
        raise
    connection.commit()


@contextmanager
def past_return(connection: Connection) -> Iterator[None]:
    """For steps that destroy something: if one fails, the caller's own transaction can only be rolled back."""
    try:
        yield
    except BaseException:
        with suppress(duckdb.Error):
            connection.execute("SELECT error('abort')").fetchall()
        raise


@contextmanager
def reported(prefix: str = "", generated: bool = False) -> Iterator[None]:
    """Raise DuckDB's errors as SurveyErrors that keep their class, so that a handler for either kind catches them.

    An excerpt of `generated` SQL would mean nothing to the user, and is cut.
    """
    try:
        yield
    except duckdb.Error as error:
        if isinstance(error, SurveyError):
            raise
        message = re.split(r"\n+LINE \d+:", str(error))[0] if generated else str(error)
        kind: type = type(error)
        raise _both(kind)(prefix + message.strip()) from None


def pass_on_interrupt(error: Exception) -> None:
    if isinstance(error, duckdb.InterruptException):
        raise error
    if "interrupt" in str(error).lower():  # Arrow keeps only the text of DuckDB's error
        raise duckdb.InterruptException(str(error)) from None


@functools.cache
def _both(kind: type) -> type[Exception]:
    def pickled(error: Exception) -> tuple[type[Exception], tuple[object, ...]]:
        return SurveyError, error.args

    return type(kind.__name__, (SurveyError, kind), {"__module__": "survsql", "__reduce__": pickled})


def only_reads(sql: str) -> bool:
    try:
        return all(statement.type == duckdb.StatementType.SELECT for statement in duckdb.extract_statements(sql))
    except duckdb.Error:
        return True  # it will not run
