"""A DuckDB database that understands survey functions."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, overload

import duckdb

from survsql.errors import SurveyError, counted
from survsql.execution import Executor, Parameters
from survsql.models.table_function import RegressCalls
from survsql.publish.designs import describe_design
from survsql.publish.notebooks import as_html
from survsql.resident.keeping import ResidentWeights
from survsql.store import cubes, surveys
from survsql.store.catalog import LiveCatalog
from survsql.store.designs import read_entries
from survsql.store.engine import home_database, open_database, reported
from survsql.surface.adding import Adding
from survsql.surface.building import Building
from survsql.surface.pooling import Pooling
from survsql.surface.stages import Stages
from survsql.survey import Survey

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from survsql.spark.database import SparkDatabase

_Target = str | os.PathLike[str] | duckdb.DuckDBPyConnection | None


@overload
def connect(
    database: _Target = None, *, read_only: bool = False, weights_memory: int | str | None = None
) -> "Database": ...
@overload
def connect(database: "SparkSession") -> "SparkDatabase": ...
def connect(
    database: "_Target | SparkSession" = None, *, read_only: bool = False, weights_memory: int | str | None = None
) -> "Database | SparkDatabase":
    """Open a database file, creating it if need be; one in memory, given nothing; or wrap a DuckDB connection.

    Given a Spark session, queries run on Spark.

    Args:
        database: A path, a DuckDB connection or a Spark session.
        read_only: Open the file so that it cannot be changed, and other processes can read it too.
        weights_memory: How much memory may hold replicate weights between queries, as in "2GB"; 0 for none. By default
            it is SURVSQL_WEIGHTS_MEMORY, or else a quarter of DuckDB's memory limit, up to 4 GB.

    Returns:
        The database. Close it when you are done, or use it in a `with` block.

    >>> import survsql
    >>> with survsql.connect("surveys.duckdb") as db:
    ...     db.surveys()
    []
    """
    # Spark Connect's session is a class of its own, and pyspark is slow to import.
    if any(own.__name__ == "SparkSession" for own in type(database).__mro__):
        from survsql.spark.database import SparkDatabase

        if read_only:
            raise SurveyError("read_only applies to a path. On Spark, survsql itself only makes temporary views.")
        if weights_memory is not None:
            raise SurveyError("weights_memory applies to DuckDB. On Spark no weights are kept in memory.")
        return SparkDatabase(database)
    if isinstance(database, duckdb.DuckDBPyConnection):
        if read_only:
            raise SurveyError("read_only applies to a path. Open the connection with duckdb.connect(read_only=True).")
        return Database(database, _owned=False, _memory=weights_memory)
    if database is not None and not isinstance(database, str | os.PathLike):
        raise SurveyError(
            f"connect takes a path, a DuckDB connection, a Spark session or nothing; got {type(database).__name__}."
        )
    return Database(open_database(database, read_only), _owned=True, _memory=weights_memory)


class Database(Adding, Building, Pooling, Stages):
    """Made by `survsql.connect`. `connection` is the DuckDB connection underneath."""

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, *, _owned: bool = False, _memory: int | str | None = None
    ) -> None:
        self.connection = connection
        self._owned = _owned
        try:
            resident = ResidentWeights(connection, _memory)
            self._executor = Executor(connection, [RegressCalls(connection, resident)], resident)
            with reported():
                read_entries(connection, home_database(connection))  # refuses a newer format
        except SurveyError:
            if _owned:
                connection.close()
            raise

    def close(self) -> None:
        """Close the database. A connection that was passed to `connect` stays open.

        >>> import survsql
        >>> db = survsql.connect("surveys.duckdb")
        >>> db.close()
        """
        self._executor.release()
        if self._owned:
            self.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _repr_html_(self) -> str | None:
        try:
            lines = [f"{name}: {describe_design(self.survey(name).design)}" for name in self.surveys()]
        except SurveyError:  # closed, so the notebook shows the plain form
            return None
        return as_html([f"A database with {counted(len(lines), 'survey')}.", *lines], {})

    def sql(self, query: str, params: Parameters | None = None) -> duckdb.DuckDBPyRelation:
        """Run SQL, which may hold survey functions such as `estimate(...)` and `se(...)`.

        Args:
            query: One statement, or several separated by semicolons. One with no survey function goes to DuckDB as it
                is.
            params: Values for the last statement's parameters: a list for `?`, or a dict for `$name`.

        Returns:
            A DuckDB relation for the last statement. Read it with `.df()` or `.fetchall()`, or print it.

        >>> from survsql.demo import demo_database
        >>> db = demo_database()
        >>> db.sql("SELECT estimate(avg(age)) AS mean, se(mean) FROM people WHERE sex = ?", ["F"]).df().round(2)
            mean  se(mean)
        0  46.73      0.19
        """
        return self._executor.run(query, params)

    def compile(self, query: str, dialect: str = "duckdb") -> str:
        """Turn a survey query into plain SQL, without running it.

        Args:
            query: A query that may hold survey functions.
            dialect: The engine that will run it: "duckdb" or "spark".

        Returns:
            The SQL, as named steps that can be read in order. For DuckDB, `?` parameters become $1, $2 and so on.

        >>> from survsql.demo import demo_database
        >>> db = demo_database()
        >>> plain = db.compile("SELECT se(avg(age)) AS se FROM people")
        >>> db.connection.sql(plain).df().round(2)
             se
        0  0.14
        """
        if dialect == "duckdb":
            return self._executor.compile(query)
        if dialect != "spark":
            raise SurveyError(f"The dialects are 'duckdb' and 'spark'; got {dialect!r}.")
        from survsql.spark.compiling import SparkCompiler

        return SparkCompiler.beside(self._executor).compile(query)

    def create_statistic(self, name: str, fn: Callable[..., Any]) -> None:
        """Make a Python function an aggregate for survey functions, until this database is closed.

        It is run again under each replicate weight, so the survey needs replicates.

        Args:
            name: What queries will call it.
            fn: A function `fn(*columns, weights)` that returns one number. It gets NumPy arrays of a group's rows,
                without those that have a NULL.

        >>> from survsql.demo import demo_database
        >>> db = demo_database()
        >>> db.create_statistic("harmonic", lambda x, weights: weights.sum() / (weights / x).sum())
        >>> db.sql("SELECT estimate(harmonic(age)) AS h, se(h) FROM people").df().round(2)
               h  se(h)
        0  40.56   0.13
        """
        with reported():
            self._executor.add_statistic(name, fn)

    def survey(self, name: str) -> Survey:
        """Get a survey that this database holds.

        Args:
            name: The name that it was added under.

        Returns:
            The survey, whose methods estimate, fit models and adjust weights.

        >>> from survsql.demo import demo_database
        >>> demo_database().survey("people")
        <Survey people>
        """
        with reported():
            return Survey(self._executor, self._executor.find_survey(name).name)

    def surveys(self) -> list[str]:
        """List the surveys in this database.

        Returns:
            Their names, sorted.

        >>> from survsql.demo import demo_database
        >>> demo_database().surveys()
        ['people', 'sample']
        """
        with reported():
            return LiveCatalog(self.connection).survey_names()

    def drop_survey(self, name: str) -> None:
        """Remove a survey and its table. A table or view that was declared in place stays.

        Args:
            name: The survey's name.

        >>> from survsql.demo import demo_database
        >>> db = demo_database()
        >>> db.drop_survey("sample")
        >>> db.surveys()
        ['people']
        """
        surveys.drop_survey(self.connection, name)

    def drop_cube(self, name: str) -> None:
        """Remove a cube and its macros.

        Args:
            name: The name that was given to `Survey.cube`.

        >>> from survsql.demo import demo_database
        >>> db = demo_database()
        >>> db.survey("people").cube("cells", "region", "income")
        >>> db.drop_cube("cells")
        >>> db.sql("SHOW TABLES").fetchall()
        [('people',), ('sample',)]
        """
        cubes.drop_cube(self.connection, name)
