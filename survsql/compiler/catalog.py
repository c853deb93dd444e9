"""What the compiler needs to know about a database. It asks, and never connects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from survsql.design import Design


class Column(NamedTuple):
    name: str
    type: str


@dataclass(frozen=True)
class Relation:
    """A table or view."""

    database: str
    schema: str
    name: str
    view_sql: str | None
    design: Design | None
    stored_design: str | None  # the catalog's text of the design, for telling when it has changed


@dataclass(frozen=True)
class Function:
    aggregate: bool = False
    volatile: bool = False
    built_in: bool = False
    macro_bodies: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()  # of a macro that has one body


class TableMacro(NamedTuple):
    parameters: tuple[Column, ...]  # the type is empty where none was declared
    body: str


class Catalog(Protocol):
    def relation(self, parts: Sequence[str], inside: Relation | None = None) -> Relation | None:
        """What a table name means in a query, or in the body of the view `inside`."""

    def describe(self, query: str) -> list[Column]:
        """The columns of a query, or a SurveyError with the engine's reason why it is not valid."""

    def function(self, name: str) -> Function | None: ...

    def table_macros(self, name: str) -> list[TableMacro]:
        """The user's own, one for each overload."""

    def has_schema(self, name: str, database: str | None) -> bool:
        """Whether `name.table` could mean something stored. Without `database`, a database of that name counts."""

    def survey_names(self) -> list[str]: ...

    def design_query(self, survey: Relation) -> str:
        """A scalar subquery that gives the survey's `stored_design` at the time it runs."""


@runtime_checkable
class Measuring(Catalog, Protocol):
    def statistics(self, table: str, values: Sequence[str]) -> Sequence[dict[str, Any]]:
        """DuckDB's `stats` of each value; none if the table is empty."""


@runtime_checkable
class Labelled(Catalog, Protocol):
    def value_labels(self, table: Relation, column: str) -> dict[float, str]:
        """The labels of a column's numeric codes."""

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        """The small result of a plain query, for a warning. The compiled SQL never depends on it."""


@runtime_checkable
class Keeping(Protocol):
    def is_resident(self, survey: Relation) -> bool:
        """Whether the survey's weights are in memory, as this statement would read them."""

    def weighs_every_row(self, survey: Relation) -> bool:
        """Whether those show that no full-sample weight is 0."""

    def key_types(self, query: str) -> list[str]:
        """The types of a query's columns, with COLLATE after any that may have a collation."""
