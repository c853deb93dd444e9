"""The generated SQL, as named steps that a person can read."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from survsql.compiler.context import Context

_NAME = re.compile(r"__[a-z_]+[0-9]+")


class Steps:
    """A chain of CTEs."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.ctes: list[str] = []
        self.last = ""

    def add(self, kind: str, sql: str, hint: str = "") -> str:
        self.last = self._context.name(kind)
        self.ctes.append(f"{self.last} AS {hint + ' ' if hint else ''}(\n  {sql}\n)")
        return self.last

    def extend(self, kind: str, columns: dict[str, str]) -> None:
        """Add columns, by name, to the last step."""
        if columns:
            self.add(kind, f"SELECT *,\n    {select_list(columns)}\n  FROM {self.last}")


def select_list(columns: dict[str, str]) -> str:
    return ",\n    ".join(sql if sql == name else f"{sql} AS {name}" for name, sql in columns.items())


class Named:
    """SQL expressions under generated names, each distinct one once."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._names: dict[str, str] = {}

    def name(self, kind: str, sql: str) -> str:
        if sql not in self._names:
            self._names[sql] = self._context.name(kind)
        return self._names[sql]

    @property
    def columns(self) -> dict[str, str]:
        return {name: sql for sql, name in self._names.items()}


class Level(NamedTuple):
    """When a group's column can be computed."""

    late: bool = False  # window functions run after HAVING, and so does whatever depends on one
    round: int = 0  # how many passes back over the rows it waits for
    depth: int = 0


class Pass(Protocol):
    def __call__(self, steps: Steps, groups: str, requests: dict[str, Any]) -> str:
        """Add steps that read the step `groups`. The one returned has a group's number and the requested columns."""


class Derived(Named):
    """Columns computed for each group, each in the earliest step in which its inputs exist."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.number = context.name("number")  # each group's own; it exists if there is a pass
        self._levels: dict[str, Level] = {}
        self._passes: dict[tuple[Pass, Hashable], str] = {}
        self._reached = Level()

    def name(self, kind: str, sql: str, late: bool = False) -> str:
        name = super().name(kind, sql)
        if name not in self._levels:
            level = max(self._after(sql), Level(late))
            self._levels[name] = level._replace(depth=level.depth + 1)
        return name

    def passed(self, kind: str, writer: Pass, request: Hashable, inputs: str) -> str:
        """A column that takes steps of its own, after the columns named in `inputs`. A round's requests go together."""
        if (writer, request) not in self._passes:
            name = self._passes[writer, request] = self._context.name(kind)
            level = self._after(inputs)
            self._levels[name] = Level(level.late, level.round + 1)
        return self._passes[writer, request]

    def declare_late(self, name: str) -> None:
        """Note a column that the window step gives."""
        self._levels[name] = Level(late=True)

    def is_ready(self, inputs: str) -> bool:
        """Whether the pass that is being written can read these columns."""
        return self._after(inputs) < self._reached

    @property
    def has_passes(self) -> bool:
        return bool(self._passes)

    def emit_numbers(self, steps: Steps, identity: list[str] | None) -> None:
        """`identity` tells groups apart; None if there is one group."""
        order = f"ORDER BY {', '.join(f'{key} ASC NULLS LAST' for key in identity)}" if identity else ""
        steps.extend("numbered", {self.number: "1" if identity is None else f"row_number() OVER ({order})"})

    def emit(self, steps: Steps, late: bool) -> None:
        columns = self.columns
        for level in sorted({level for level in self._levels.values() if level.late == late}):
            self._reached = level
            steps.extend("derived", {name: sql for name, sql in columns.items() if self._levels[name] == level})
            requests: dict[Pass, dict[str, Any]] = {}
            for (writer, request), name in self._passes.items():
                if self._levels[name] == level:
                    requests.setdefault(writer, {})[name] = request
            if requests:
                groups = steps.add("groups", f"FROM {steps.last}", "MATERIALIZED")
                found = [writer(steps, groups, own) for writer, own in requests.items()]
                steps.add(
                    "joined", f"FROM {groups}" + "".join(f" LEFT JOIN {own} USING ({self.number})" for own in found)
                )

    def _after(self, sql: str) -> Level:
        """That of the last of this table's own names that the text uses."""
        return max((self._levels[name] for name in _NAME.findall(sql) if name in self._levels), default=Level())


def same_group(columns: list[str]) -> str:
    """A condition that joins tables `a` and `b` on columns that may be NULL."""
    return " AND ".join(f"a.{name} IS NOT DISTINCT FROM b.{name}" for name in columns) or "true"


def checked_join(first: str, second: str, columns: list[str], is_whole: bool) -> str:
    """`a` and `b`, whose groups were found by different statements, in which a key such as now() may have differed.

    `b` must have no group that `a` lacks, and if it `is_whole` it must have them all.
    """
    a, b = (f"(SELECT *, true AS __met FROM {own})" for own in (first, second))
    return (
        f"{a} AS a FULL JOIN {b} AS b ON {same_group(columns)}\n  WHERE CASE WHEN a.__met{' AND b.__met' * is_whole} "
        "THEN true ELSE error('The groups that were handed over differ.') END"
    )
