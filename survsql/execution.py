"""Compile a statement and run it."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, cast

import duckdb

from survsql.compiler import Compiled, compile_statement
from survsql.compiler.catalog import Relation
from survsql.compiler.inference.reasons import summary
from survsql.compiler.syntax.calls import SURVEY_FUNCTIONS
from survsql.compiler.syntax.own_names import set_aside
from survsql.compiler.syntax.statements import (
    may_need_compiling,
    number_parameters,
    parameter_names,
    split_script,
    statements,
)
from survsql.compiler.syntax.statistics import QUANTILE_GROUP, STATISTICS
from survsql.errors import Declined, SurveyError, listing, warn
from survsql.kernels.register import Run
from survsql.kernels.user_statistics import UserStatistic
from survsql.quoting import fold
from survsql.resident.catalog import ResidentCatalog
from survsql.resident.keeping import ResidentWeights
from survsql.resident.statements import Statement, Statements
from survsql.store import changes, views
from survsql.store.catalog import LiveCatalog
from survsql.store.engine import Connection, pass_on_interrupt, reported
from survsql.store.surveys import find_survey

Parameters = Sequence[Any] | Mapping[str, Any]
_UNCOMPILED = object()  # a statement that returns no rows gives None


class Rewriter(Protocol):
    """A part of the language that Python evaluates before the statement is compiled."""

    def applies(self, sql: str) -> bool: ...

    def rewritten(self, statement: str, params: Parameters | None) -> tuple[str, Parameters | None]: ...

    def refusal(self) -> SurveyError:
        """Why such a statement has no plain SQL form."""


class Executor:
    def __init__(
        self, connection: Connection, rewriters: Sequence[Rewriter] = (), resident: ResidentWeights | None = None
    ) -> None:
        self.connection = connection
        self.resident = resident or ResidentWeights(connection)
        self._kept = Statements(connection)
        self._rewriters = rewriters
        self._statistics: dict[str, UserStatistic] = {}

    def add_statistic(self, name: str, function: Any) -> None:
        if not isinstance(name, str) or not (name.isidentifier() and name.isascii()):
            raise SurveyError(f"A statistic's name is made of letters, digits and underscores; got {name!r}.")
        if not callable(function):
            raise SurveyError(f"A statistic is a function of columns and weights; got {type(function).__name__}.")
        known = LiveCatalog(self.connection).function(fold(name))
        is_scalar = known is not None and not known.aggregate and not known.macro_bodies
        key = set_aside(fold(name))
        if is_scalar or key in STATISTICS or key in SURVEY_FUNCTIONS:
            raise SurveyError(f"{name} already has a meaning inside survey functions. Choose another name.")
        self._statistics[key] = UserStatistic(name, function)
        self._kept.forget()

    def release(self) -> None:
        self.resident.release()
        self._kept.deallocate()

    def find_survey(self, name: str) -> Relation:
        with self._kept.during(self.resident.look()):
            return find_survey(self.connection, name, self._kept.lookups)

    def compile(self, script: str) -> str:
        for rewriter in self._rewriters:
            if rewriter.applies(checked_query(script)):
                raise rewriter.refusal()
        texts = []
        for statement in split_script(checked_query(script)):
            compiled = self._compile(statement, {}, Run(self._statistics), portable=True)
            if compiled:
                warn_about(compiled)
            texts.append(compiled.sql if compiled else statement)
        return "\n;\n".join(texts)

    def run(self, script: str, params: Parameters | None) -> duckdb.DuckDBPyRelation:
        rewriters = [own for own in self._rewriters if own.applies(checked_query(script))]

        def run(statement: str, params: Parameters | None) -> duckdb.DuckDBPyRelation:
            for rewriter in rewriters:
                if rewriter.applies(statement):
                    statement, params = rewriter.rewritten(statement, params)
            return self.run_one(statement, params)

        *earlier, last = statements(script) if rewriters else split_script(checked_query(script))
        for statement in earlier:
            run(statement, None)
        return run(last, params)

    def run_one(self, statement: str, params: Parameters | None, fixing: bool = False) -> duckdb.DuckDBPyRelation:
        """`fixing` says that the statement means to treat its inner estimates as fixed numbers."""
        values = values_by_name(params)
        if self._kept.has(statement) or may_need_compiling(statement):
            with reported():
                sight = self.resident.look()
            with self._kept.during(sight):
                try:
                    result = self._run(statement, values, fixing, self.resident)
                except Declined:
                    result = self._run(statement, values, fixing, None)
            if result is not _UNCOMPILED:
                return cast(duckdb.DuckDBPyRelation, result)
        with reported(), self._explaining_missing_names(), self._following(statement):
            return self.connection.sql(statement, params=params)

    def _run(self, sql: str, values: dict[str, Any], fixing: bool, weights: ResidentWeights | None) -> Any:
        """Without `weights`, none that are in memory are used."""
        catalog = ResidentCatalog(self.connection, values, self._kept.lookups, weights)
        known = self._kept.find(sql, values) if weights else None
        if known and all(catalog.is_resident(survey) == was for survey, was in known.resident.items()):
            statement, run = known, Run(self._statistics, known.token)
        else:
            run = Run(self._statistics)
            if (compiled := self._compile(sql, values, run, portable=False, catalog=catalog)) is None:
                return _UNCOMPILED
            _check_parameters(sql, values)
            with reported(generated=True):
                catalog.register(compiled.udfs)
            statement = self._kept.keep(sql, values, Statement(compiled, run.token, catalog.resident))
        compiled = statement.compiled
        if not compiled.handovers:
            warn_about(compiled, fixing)
        try:
            with reported(generated=True), self._explaining_missing_names(), _declining(compiled):
                run.handed = [self.resident.answer(own, values_used(own.sql, values)) for own in compiled.handovers]
                with self._following(sql, compiled.view_id, catalog):
                    result = self._kept.result(statement, run, values_used(compiled.sql, values))
        except SurveyError:
            if run.failure:
                raise run.failure from run.failure.__cause__
            raise
        if compiled.handovers:
            if not self.resident.sight.is_current:
                raise Declined
            warn_about(compiled, fixing)  # only now, or a statement that is run again would warn twice
        if run.cautions:
            warn(f"Some of these numbers cannot be trusted. {summary(run.cautions)} caution(e) says so for each row.")
        return result

    def _compile(
        self, statement: str, values: Mapping[str, Any], run: Run, portable: bool, catalog: LiveCatalog | None = None
    ) -> Compiled | None:
        with reported(generated=True), self._explaining_missing_names():
            return compile_statement(statement, catalog or LiveCatalog(self.connection, values), values, run, portable)

    @contextmanager
    def _following(
        self, statement: str, view_id: str | None = None, catalog: LiveCatalog | None = None
    ) -> Iterator[None]:
        """Keep what is stored in step with what a statement changes."""
        with (
            changes.watching(self.connection, statement),
            views.following(self.connection, statement, view_id, catalog),
        ):
            yield

    @contextmanager
    def _explaining_missing_names(self) -> Iterator[None]:
        """To DuckDB, a plausible value is a column that is missing, and gini a function that is."""
        try:
            yield
        except duckdb.CatalogException as error:
            missing = re.search(r"Function with name (\w+) does not exist", str(error))
            if missing and fold(missing[1]) in STATISTICS | self._statistics:
                raise SurveyError(
                    f"{missing[1]} needs weights, so it works only inside a survey function. "
                    f"Write estimate({missing[1]}(...))."
                ) from None
            if missing and fold(missing[1]) == QUANTILE_GROUP:
                raise SurveyError(
                    f"{QUANTILE_GROUP} needs weights, so it works only in a SELECT that has a survey function, and not "
                    f"in a subquery under it or in a model. Write SELECT {QUANTILE_GROUP}(x, 5) AS fifth, "
                    "estimate(avg(y)) FROM ... GROUP BY fifth."
                ) from None
            raise
        except duckdb.BinderException as error:
            missing = re.search(r'(?:Referenced column|a column named) "([^"]+)"', str(error))
            catalog = LiveCatalog(self.connection)
            for entry in catalog.entries(catalog.home).values() if missing else ():
                imputation = entry.design.imputation
                for name, columns in imputation.plausible_values if imputation else ():
                    if missing and fold(name) == fold(missing[1]):
                        raise SurveyError(
                            f"{name} stands for the plausible values {listing(columns, 3)} of {entry.name}, so it has "
                            "a meaning only in the rows that a survey function estimates from. Write, for example, "
                            f"estimate(avg({name})), or name one of the columns."
                        ) from None
            raise


def values_used(sql: str, values: Mapping[str, Any]) -> dict[str, Any] | None:
    """DuckDB refuses a value that the SQL does not use."""
    return ({name: values[name] for name in parameter_names(sql)} or None) if values else None


@contextmanager
def _declining(compiled: Compiled) -> Iterator[None]:
    """Where resident weights fail, plain SQL gives the answer, or the error in its proper words."""
    try:
        yield
    except (duckdb.Error, OSError, MemoryError, ValueError, NotImplementedError) as error:
        if not compiled.handovers:
            raise
        pass_on_interrupt(error)
        raise Declined from error


def _check_parameters(sql: str, values: Mapping[str, Any]) -> None:
    if (wanted := parameter_names(number_parameters(sql))) != set(values):
        raise SurveyError(
            f"The query's parameters are [{listing(sorted(wanted))}], but values were given for "
            f"[{listing(sorted(values))}]. Pass a list for ? and $1, or a dict for $name."
        )


def warn_about(compiled: Compiled, fixing: bool = False) -> None:
    for note in compiled.warnings:
        warn(note)
    if compiled.fixed_estimates and not fixing:
        warn(
            f"{compiled.fixed_estimates[0]} treats the estimates that it reads from FROM, WHERE or GROUP BY as fixed "
            "numbers, so their own sampling error is left out. To include it, put the subquery inside the survey "
            "function, in a FILTER if it chooses rows."
        )


def checked_query(query: str) -> str:
    if not isinstance(query, str):
        raise SurveyError(f"A query is SQL text; got {type(query).__name__}.")
    return query


def values_by_name(params: Parameters | None) -> dict[str, Any]:
    if isinstance(params, Mapping):
        return {fold(str(name)): value for name, value in params.items()}
    if params is not None and (isinstance(params, str) or not isinstance(params, Iterable)):
        raise SurveyError(f"params is a list, or a dict for $name; got {params!r}.")
    return {} if params is None else {str(number): value for number, value in enumerate(params, 1)}
