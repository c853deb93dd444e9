"""Finding, installing and dropping surveys. A new one is made under scratch names before anything is replaced."""

import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

import duckdb

from survsql.compiler.catalog import Relation
from survsql.design import Design, Replication
from survsql.errors import SurveyError, did_you_mean, listing, warn
from survsql.quoting import fold, identifier, text
from survsql.store import cubes, designs, macros, views
from survsql.store.catalog import LiveCatalog, Lookups
from survsql.store.engine import Connection, past_return, reported, transaction
from survsql.store.label_macro import write_label_macro

# Each ALTER copies every column's description, so memory grows with the square of their number.
_COLUMNS_TO_ALTER = 500


def find_survey(connection: Connection, name: str, lookups: Lookups | None = None) -> Relation:
    catalog = LiveCatalog(connection, lookups=lookups)
    relation = catalog.relation([catalog.home, "main", str(name)])
    if relation is None or relation.design is None:
        names = catalog.survey_names()
        hint = did_you_mean(str(name), names) or (
            f" The surveys are {', '.join(names)}." if names else " Add it first."
        )
        raise SurveyError(f"There is no survey named {name!r}.{hint}")
    return relation


def part_name(survey: str, kind: str) -> str:
    """A table in the survsql schema that belongs to a survey, and is replaced and dropped with it."""
    return f"{survey}:{kind}"


@contextmanager
def making_survey(connection: Connection, name: str, replace: bool) -> Iterator["Slot"]:
    """One transaction, in which the caller fills scratch tables and then calls `install`."""
    if not isinstance(name, str) or not name.strip() or "\0" in name:
        raise SurveyError(f"A survey's name is the text that queries will use after FROM; got {name!r}.")
    with reported(f"Could not add {name}: ", generated=True), transaction(connection), ExitStack() as cleanup:
        slot = Slot(connection, name, cleanup)
        if slot.entry and not replace:
            raise SurveyError(
                f"There is already a survey named {name}. Pass replace=True (--replace), or another name."
            )
        yield slot
    for note in slot.notes:
        warn(note)


class Slot:
    """The place that a new survey will take."""

    def __init__(self, connection: Connection, name: str, cleanup: ExitStack) -> None:
        self._connection, self.name, self.cleanup = connection, name, cleanup
        self._catalog = LiveCatalog(connection)
        self.home = self._catalog.home
        self.existing = self._catalog.relation([self.home, "main", name])
        self.entry = self._catalog.entries(self.home).get(fold(name)) if self.existing else None
        self.parts: dict[str, str] = {}
        self.notes: list[str] = []

    def check_free(self, in_place: bool = False) -> None:
        """`in_place` says that the table of this name is to be the survey."""
        is_users = self.existing and not in_place and not (self.entry and self.entry.owns_table)
        if is_users or self._catalog.relation(["temp", "main", self.name]):
            raise SurveyError(
                f"A table or view of your own is named {self.name}, and survsql will not replace it. "
                "Give the survey another name, or drop or rename that one."
            )

    def scratch(self, temporary: bool = False, schema: str = "main") -> str:
        """A name for a table that is dropped at the end, unless it has been installed."""
        table = identifier("temp" if temporary else self.home, schema, f"__loading_{uuid.uuid4().hex}")
        self.cleanup.callback(self._discard, table)
        return table

    def part(self, kind: str) -> str:
        """A scratch name for the table that `install` will call `part_name(name, kind)`."""
        self._connection.execute(f"CREATE SCHEMA IF NOT EXISTS {identifier(self.home, designs.SCHEMA)}")
        self.parts[kind] = self.scratch(schema=designs.SCHEMA)
        return self.parts[kind]

    def install(self, design: Design, table: str | None = None, view: str | None = None) -> None:
        """Make the survey a scratch table, a view with this query, or given neither, what has its name already."""
        self.check_free(table is None and view is None)
        self._note_relatives()
        with past_return(self._connection):
            self._swap(design, table, view)
            _refresh_value_label(self._connection, self.home)
            self.notes += macros.install_for_survey(self._connection, self.name, design)
            self.notes += cubes.rebuild(self._connection, self.name)
            views.rebuild_on_survey(self._connection, self.name)

    def install_table(self, table: str) -> None:
        """Give the name to a scratch table that is no survey."""
        with past_return(self._connection):
            self._replace(in_place=False)
            self._connection.execute(f"ALTER TABLE {table} RENAME TO {identifier(self.name)}")
            designs.delete_entry(self._connection, self.home, self.name)  # of a survey that was dropped in SQL
            _refresh_value_label(self._connection, self.home)

    def install_parts(self) -> None:
        """For a survey whose rows are kept elsewhere."""
        self._replace(in_place=True)

    def _note_relatives(self) -> None:
        """Surveys share replicates by name, so those tied to an earlier survey of this name would pass for its own."""
        entries = self._catalog.entries(self.home)
        others = [name for name in self._catalog.survey_names() if fold(name) != fold(self.name)]
        if tied := [name for name in others if fold(self.name) in _families(entries[fold(name)].design)]:
            self.notes.append(
                f"The replicates of {listing(tied)} come from an earlier {self.name}. If its sample, design or seed "
                f"has changed, the error of a comparison with the new {self.name} is wrong until you make them again."
            )

    def _swap(self, design: Design, table: str | None, view: str | None) -> None:
        run, in_place = self._connection.execute, table is None and view is None
        self._replace(in_place)
        if table:
            # A later INSERT or UPDATE must not bring in the NULL weights that were just ruled out.
            may_be_null = isinstance(design.variance, Replication) and design.variance.null_replicates != "error"
            table = self._not_null(table, [design.weight] if may_be_null else design.columns)
            run(f"ALTER TABLE {table} RENAME TO {identifier(self.name)}")
        elif view:
            run(f"CREATE VIEW {identifier(self.home, 'main', self.name)} AS {view}")
        owned = not in_place or bool(self.entry and self.entry.owns_table)
        designs.write_entry(self._connection, self.home, self.name, owned, design)

    def _not_null(self, table: str, columns: Collection[str]) -> str:
        """The table with that constraint, or a copy of it."""
        run, required = self._connection.execute, set(columns)
        if len(columns) <= _COLUMNS_TO_ALTER:
            for column in columns:
                run(f"ALTER TABLE {table} ALTER {identifier(column)} SET NOT NULL")
            return table
        described = self._connection.sql(
            "SELECT column_name, data_type, comment FROM duckdb_columns() WHERE database_name = ? "
            "AND contains(?, '\"' || table_name || '\"') AND starts_with(table_name, '__loading_') "
            "ORDER BY column_index ASC",
            params=[self.home, table],
        ).fetchall()
        copy = self.scratch()
        listed = (f"{identifier(name)} {kind}{' NOT NULL' * (name in required)}" for name, kind, _ in described)
        run(f"CREATE TABLE {copy} ({', '.join(listed)})")
        for name, _, comment in described:
            if comment:
                run(f"COMMENT ON COLUMN {copy}.{identifier(name)} IS {text(comment)}")
        run(f"INSERT INTO {copy} FROM {table}")
        return copy

    def _replace(self, in_place: bool) -> None:
        """Drop what had the name, and put the new parts in place. Rows that stay keep their labels and factors."""
        if self.existing and not in_place:
            _drop(self._connection, self.existing)
        for kind, old in _parts(self._connection, self.home, self.name).items():
            if kind in self.parts or not in_place or kind.startswith("stage"):
                self._connection.execute(f"DROP TABLE {old}")
        for kind, scratch in self.parts.items():
            self._connection.execute(f"ALTER TABLE {scratch} RENAME TO {identifier(part_name(self.name, kind))}")

    def _discard(self, table: str) -> None:
        with suppress(duckdb.TransactionException):  # an aborted transaction takes the table with it
            self._connection.execute(f"DROP TABLE IF EXISTS {table}")


def _families(design: Design) -> set[str]:
    """A pool has those of its sources."""
    return {fold(own.family or "") for own in [design, *(part.design for part in design.parts)]}


def drop_survey(connection: Connection, name: str) -> None:
    with reported(f"Could not drop {name}: ", generated=True), transaction(connection):
        survey = find_survey(connection, name)
        if designs.read_entries(connection, survey.database)[fold(name)].owns_table:
            _drop(connection, survey)
        for part in _parts(connection, survey.database, name).values():
            connection.execute(f"DROP TABLE {part}")
        designs.delete_entry(connection, survey.database, name)
        macros.drop(connection, name)
        _refresh_value_label(connection, survey.database)


def _refresh_value_label(connection: Connection, database: str) -> None:
    labelled = {
        fold(name.removesuffix(":labels")) for name in _own_tables(connection, database) if name.endswith(":labels")
    }
    surveys = designs.read_entries(connection, database).keys()
    write_label_macro(connection, database, sorted(surveys - labelled), is_needed=bool(surveys or labelled))


def _own_tables(connection: Connection, database: str) -> list[str]:
    tables = "SELECT table_name FROM duckdb_tables() WHERE database_name = ? AND schema_name = ?"
    return [name for (name,) in connection.sql(tables, params=[database, designs.SCHEMA]).fetchall()]


def _parts(connection: Connection, database: str, survey: str) -> dict[str, str]:
    """By kind."""
    own = [name for name in _own_tables(connection, database) if fold(name.rpartition(":")[0]) == fold(survey)]
    return {name.rpartition(":")[2]: identifier(database, designs.SCHEMA, name) for name in own}


def _drop(connection: Connection, relation: Relation) -> None:
    kind = "VIEW" if relation.view_sql else "TABLE"
    connection.execute(f"DROP {kind} {identifier(relation.database, relation.schema, relation.name)}")
