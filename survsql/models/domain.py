"""The rows that a model is about: a survey, a condition and groups, once for each imputation."""

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from sqlglot import exp

from survsql.compiler.catalog import Column, Relation
from survsql.compiler.evaluate.resident_sums import is_keepable
from survsql.compiler.syntax.calls import is_survey_call
from survsql.compiler.syntax.dialect import parse, render
from survsql.compiler.syntax.statistics import QUANTILE_GROUP
from survsql.compiler.syntax.trees import call_name
from survsql.design import Design
from survsql.design.strata import ROWID
from survsql.errors import SurveyError, listing
from survsql.quoting import fold, identifier, text
from survsql.resident.keeping import ResidentWeights
from survsql.resident.versions import Sight
from survsql.sqltypes import is_number
from survsql.store.catalog import LiveCatalog
from survsql.store.engine import Connection, one_row

if TYPE_CHECKING:
    from survsql.resident.matrix import Matrix


class Level(NamedTuple):
    """One value of a key or a category."""

    text: str | None
    sql: str


def typed(value: str | None, type_name: str) -> Level:
    return Level(value, f"CAST({'NULL' if value is None else text(value)} AS {type_name})")


class Domain:
    def __init__(
        self,
        connection: Connection,
        survey: Relation,
        where: str | None,
        by: object = None,
        resident: ResidentWeights | None = None,
    ) -> None:
        """A model that is given `resident` counts as one query that wants the weights in memory."""
        assert survey.design is not None
        self.connection, self.name, self.database = connection, survey.name, survey.database
        self.design: Design = survey.design
        self.catalog = LiveCatalog(connection)
        self.table = identifier(survey.database, survey.schema, survey.name)
        self.columns = {fold(column.name): column for column in self.catalog.describe(f"FROM {self.table}")}
        lost = [own for own in self.design.columns if not is_number(self.columns.get(fold(own), Column("", "")).type)]
        if lost:
            raise SurveyError(f"{survey.name} has lost its weights {listing(lost)}. Add it again with replace=True.")
        has_rowid = is_keepable(survey) and ROWID not in self.columns
        self._survey, self._resident = survey, resident if has_rowid else None
        if self._resident:
            self._resident.look()
            self._resident.matrix(survey)
        self.weight = f"CAST({identifier(self.design.weight)} AS DOUBLE)"
        self.weighted = f"coalesce({self.weight} <> 0, false)"  # the rows that count in n
        imputation = self.design.imputation
        self._plausible = dict(imputation.plausible_values) if imputation else {}
        self.columns |= {
            fold(name): Column(name, self.columns[fold(own[0])].type) for name, own in self._plausible.items()
        }
        self._named: set[str] = set()
        self._quantile_group: str | None = None  # only the compiler can give rows that have one
        self._derived: list[str] = []
        self._conditions = [] if where is None else [self.expression(where)[1]]
        several = isinstance(by, Iterable) and not isinstance(by, str)
        self.keys = [self.expression(key) for key in (by if several else [] if by is None else [by])]  # type: ignore[attr-defined]

    def in_memory(self) -> "tuple[Matrix, Sight] | None":
        """The weights by `rowid`, if they are in memory, and the state of the database that they belong to."""
        if self._resident is None or self._derived:
            return None
        sight, matrix = self._resident.look(), self._resident.matrix(self._survey, again=True)
        return (matrix, sight) if matrix else None

    def type_of(self, sql: str) -> str:
        columns = ", ".join(f"CAST(NULL AS {own.type}) AS {identifier(own.name)}" for own in self.columns.values())
        return self.catalog.describe(f"SELECT {sql} FROM (SELECT {columns}) AS {identifier(self.name)}")[0].type

    def expression(self, given: object) -> tuple[str, str]:
        """A label and SQL, for a column's name or an expression."""
        if not isinstance(given, str) or not given.strip():
            raise SurveyError(f"where and by take a column's name or an SQL expression, as text; got {given!r}.")
        tree = exp.column(given, quoted=True) if fold(given) in self.columns else parse(given)
        for node in tree.walk():
            function = self.catalog.function(fold(node.name)) if isinstance(node, exp.Anonymous) else None
            if not function and call_name(node) == QUANTILE_GROUP:
                self._quantile_group = render(node)
            if is_survey_call(node) or (function and function.volatile):
                raise SurveyError(
                    f"A model's rows cannot depend on {render(node)}, which is not a fixed value. Store it first."
                )
        self.uses(column.name for column in tree.find_all(exp.Column))
        inner = {fold(own.name) for query in tree.find_all(exp.Select) for own in query.find_all(exp.Identifier)}
        stacked = self.design.imputation and self.design.imputation.column
        if inner & set(map(fold, [self.name] if stacked else self._plausible)):
            raise SurveyError(f"The subquery in {given} would not be run once for each imputation. Store it first.")
        return tree.alias_or_name if isinstance(tree, exp.Alias | exp.Column) else given, f"({render(tree.unalias())})"

    def uses(self, names: Iterable[str]) -> None:
        """Note the columns that the analysis reads: plausible values count only if they are among them."""
        self._named.update(map(fold, names))

    def narrowed(self, *conditions: str) -> Self:
        narrower = copy.copy(self)
        narrower._conditions = [*self._conditions, *conditions]
        return narrower

    def extended(self, name: str, sql: str) -> Self:
        """With one more column. A window in it is over these rows, in each imputation."""
        wider = copy.copy(self)
        wider._derived = [f"(SELECT *, {sql} AS {identifier(name)} FROM {own})" for own in self.sources()]
        wider._conditions, wider.columns = [], self.columns | {fold(name): Column(name, self.type_of(sql))}
        return wider

    @property
    def rows(self) -> str:
        """What follows FROM in a survey query, which the compiler runs for each imputation."""
        return f"{self.table} WHERE {' AND '.join(self._conditions) or 'true'}"

    def sources(self) -> list[str]:
        """What follows FROM, for each imputation."""
        if self._quantile_group:
            raise SurveyError(
                f"A model or this test cannot estimate the cuts of {self._quantile_group}. Get them from "
                "survey.quantile, and write the groups as a CASE. pairwise and summary do compare quantile groups."
            )
        conditions = " AND ".join(self._conditions) or "true"
        return [f"{table} AS {identifier(self.name)} WHERE {conditions}" for table in self._derived or self._tables()]

    def _tables(self) -> list[str]:
        imputation, tables = self.design.imputation, [self.table]
        every = f"*, {ROWID}" if self._resident else "*"
        if imputation and imputation.column:
            number = f"CAST({identifier(imputation.column)} AS VARCHAR)"
            tables = [
                f"(SELECT {every} FROM {self.table} WHERE {number} = {text(label)})" for label in imputation.labels
            ]
        elif self._named & set(map(fold, self._plausible)):
            names = list(map(identifier, self._plausible))
            chosen = [
                map("{} AS {}".format, map(identifier, own), names)
                for own in zip(*self._plausible.values(), strict=True)
            ]
            tables = [f"(SELECT {every}, {', '.join(items)} FROM {self.table})" for items in chosen]
        if len(tables) > 1 and imputation and imputation.pooling.nests:
            raise SurveyError("The same-subsample rule has no covariance, which models and joint tests need.")
        return tables

    def stacked(self, *values: str) -> str:
        """A subquery with the values as v0, v1, ..., from the rows of every imputation."""
        items = ", ".join(f"{value} AS v{index}" for index, value in enumerate(values))
        return f"({' UNION ALL '.join(f'SELECT {items} FROM {source}' for source in self.sources())})"

    def summary(self, aggregates: str, *values: str) -> tuple[Any, ...]:
        return one_row(self.connection, f"SELECT {aggregates} FROM {self.stacked(*values)}")

    def distinct(self, values: list[str], most: int) -> list[tuple[Level, ...]]:
        """The combinations that occur, sorted. One more than `most` are given if there are too many."""
        rows = self.connection.sql(f"SELECT DISTINCT * FROM {self.stacked(*values)}")
        names = [f"v{index}" for index in range(len(values))]
        texts = ", ".join(f"CAST({name} AS VARCHAR)" for name in names)
        found = rows.order(", ".join(f"{name} ASC NULLS LAST" for name in names)).limit(most + 1).project(texts)
        return [tuple(map(typed, row, map(str, rows.types))) for row in found.fetchall()]
