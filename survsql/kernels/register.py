"""The kernels as vectorised Arrow UDFs."""

import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import duckdb
from duckdb.func import PythonUDFType

from survsql.errors import SurveyError
from survsql.kernels.user_statistics import UserStatistic

CRITICAL_VALUE = "survsql_critical_value"
P_VALUE = "survsql_p_value"
KORN_GRAUBARD = "survsql_korn_graubard"
# These report to a Run, whose token is their first argument.
USER_STATISTIC = "survsql_statistic"
NOTE = "survsql_note"
HANDED = "survsql_handed"


class Run:
    """One query's link with Python. DuckDB calls UDFs on its own threads, and keeps only the text of their errors."""

    def __init__(self, statistics: Mapping[str, UserStatistic], token: str | None = None) -> None:
        """A statement that is run again has the `token` in its SQL already."""
        self.token = token or uuid.uuid4().hex
        self.statistics = statistics
        self.failure: SurveyError | None = None
        self.cautions: dict[tuple[str, str], list[str]] = {}  # the groups' names, by expression and reason
        self.handed: list[Any] = []  # for each handover, one list of its groups, in Arrow
        _runs[self.token] = self

    def note(self, subject: str, group: str, reason: str) -> None:
        self.cautions.setdefault((subject, reason), []).append(group)


_runs: weakref.WeakValueDictionary[str, Run] = weakref.WeakValueDictionary()


_registering = threading.Lock()
_created: set[str] = set()  # in any database, by this process; DuckDB is slow to say that a function is missing


def register(connection: duckdb.DuckDBPyConnection, names: Iterable[str] | None = None) -> None:
    """Make these functions, or all, callable by every connection to the database, unless they are already."""
    for name in _UDFS if names is None else names:
        with _registering:
            if name in _created and _exists(connection, name):
                continue
            _created.add(name)
            try:
                _create(connection, name)
            except duckdb.NotImplementedException:  # a connection remembers a function that a rollback took away
                with connection.cursor() as other:
                    _create(other, name)


def _exists(connection: duckdb.DuckDBPyConnection, name: str) -> bool:
    try:
        connection.sql(f"SELECT {name}({', '.join(['NULL'] * _UDFS[name][0].__code__.co_argcount)})")
    except duckdb.CatalogException:
        return False
    return True


def called_in(sql: str) -> list[str]:
    return [name for name in _UDFS if f"{name}(" in sql]


def _create(connection: Any, name: str) -> None:
    # Nearly every query could make a note and few do, so it spares them the import of Arrow. Were it declared to have
    # side effects, DuckDB would run it for groups that an outer query goes on to discard.
    kind = PythonUDFType.NATIVE if name == NOTE else PythonUDFType.ARROW
    # What is handed back has only constants for arguments, and must not be planned as one.
    connection.create_function(name, *_UDFS[name], type=kind, side_effects=name == HANDED)


def _arrow(values: Any, kind: str = "double") -> Any:
    import pyarrow

    return pyarrow.array(values, pyarrow.list_(pyarrow.float64()) if kind == "list" else pyarrow.float64())


def _critical_value(level: Any, df: Any) -> Any:
    from survsql.kernels.distributions import critical_value

    return _arrow(critical_value(level.to_numpy(), df.to_numpy()))


def _p_value(t: Any, df: Any) -> Any:
    from survsql.kernels.distributions import p_value

    return _arrow(p_value(t.to_numpy(), df.to_numpy()))


def _korn_graubard(p: Any, variance: Any, n: Any, df: Any, level: Any) -> Any:
    import numpy as np

    from survsql.kernels.distributions import korn_graubard_interval

    ends = korn_graubard_interval(*(column.to_numpy() for column in (p, variance, n, df, level)))
    return _arrow(np.column_stack(ends).tolist(), "list")


def _user_statistic(token: Any, name: Any, groups: Any, rows: Any) -> Any:
    if not len(rows):  # a group with no rows is NULL, which DuckDB leaves out of the batch
        return _arrow([], "list")
    run = _runs[token[0].as_py()]
    statistic = run.statistics[name[0].as_py()]
    try:
        values = [statistic.each_weight(own.values, group.as_py()) for group, own in zip(groups, rows, strict=True)]
    except SurveyError as error:
        run.failure = error
        raise
    return _arrow(values, "list")


def _handed(token: Any, handover: Any) -> Any:
    return _runs[token[0].as_py()].handed[handover[0].as_py()]


def _note(token: str, subject: str, group: str, reason: str) -> bool:
    if run := _runs.get(token):
        run.note(subject, group, reason)
    return True


# DuckDB would read the annotations as SQL types; with none, an argument may be of any type.
_user_statistic.__annotations__ = {}

_GROUP = "STRUCT(grouping_set INTEGER, keys VARCHAR[], tallies DOUBLE[], results DOUBLE[][])"
_UDFS: dict[str, tuple[Callable[..., Any], list[str] | None, str]] = {
    CRITICAL_VALUE: (_critical_value, ["DOUBLE"] * 2, "DOUBLE"),
    P_VALUE: (_p_value, ["DOUBLE"] * 2, "DOUBLE"),
    KORN_GRAUBARD: (_korn_graubard, ["DOUBLE"] * 5, "DOUBLE[]"),
    USER_STATISTIC: (_user_statistic, None, "DOUBLE[]"),
    HANDED: (_handed, ["VARCHAR", "INTEGER"], f"{_GROUP}[]"),
    NOTE: (_note, ["VARCHAR"] * 4, "BOOLEAN"),
}
