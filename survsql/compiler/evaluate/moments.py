"""The sums that a statistic's formula names, for one aggregate call."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sqlglot import exp

from survsql.compiler.evaluate.column_stats import Known
from survsql.compiler.evaluate.pooling import Pool
from survsql.compiler.evaluate.scans import Term, WeightColumns
from survsql.compiler.evaluate.sums import POSITION, Sums
from survsql.sqltypes import SMALL_INTEGERS

# A sum of squares this small beside its raw form is rounding error: the values are constant.
_CANCELLED = "1e-11"


def indicator(condition: str) -> str:
    # CASE tells DuckDB the term's range, which lets it skip overflow checks; FILTER on each sum is far slower.
    return "1" if condition == "true" else f"CASE WHEN {condition} THEN 1 ELSE 0 END"


class Moving(NamedTuple):
    """A row's value that reads re-estimated subqueries, and so differs between weights."""

    tree: exp.Expr
    subqueries: dict[str, exp.Expr]  # by the SQL that stands for each in the tree


@dataclass
class Operands:
    """An aggregate's arguments and FILTER, as SQL over the inputs of the first step."""

    values: dict[str, str]
    types: dict[str, str | None]
    passes: str | None
    known: dict[str, Known] = field(default_factory=dict)
    moving: dict[str, Moving] = field(default_factory=dict)  # by letter, and the FILTER under "passes"

    @property
    def varies(self) -> bool:
        return bool(self.moving)

    def kept(self) -> tuple[str, ...]:
        """The values in the full sample, NULL where the FILTER fails."""
        values = (f"CASE WHEN {self.passes} THEN {own} END" if self.passes else own for own in self.values.values())
        return tuple(Term(value, self.varies).at(0) for value in values)

    @property
    def present(self) -> str:
        nullable = {value for letter, value in self.values.items() if not self.known.get(letter, Known()).never_null}
        return " AND ".join(f"{value} IS NOT NULL" for value in sorted(nullable))

    @property
    def used(self) -> str:
        return " AND ".join(filter(None, [self.passes, self.present])) or "true"

    def if_used(self, value: str, otherwise: str = "0") -> str:
        return f"CASE WHEN {self.used} THEN {value} ELSE {otherwise} END"

    def as_double(self, letter: str) -> str:
        return f"CAST({self.values[letter]} AS DOUBLE)"

    @property
    def missing(self) -> str | None:
        """The condition for a row that is left out only because of a NULL."""
        return " AND ".join(filter(None, [self.passes, f"NOT ({self.present})"])) if self.present else None


@dataclass
class Moments:
    """A mapping for `str.format_map` that requests each sum as the formula uses it."""

    operands: Operands
    sums: Sums
    weighting: WeightColumns
    pool: Pool | None
    position: str = POSITION

    def __getitem__(self, name: str) -> str:
        used = indicator(self.operands.used)
        if name == "any" and self.pool and not self.operands.varies:
            # A group that one plausible value leaves empty has a total of 0 there.
            return f"{self.pool.over(f'max({self.sums.unweighted(Term(used))})')} > 0"
        if name == "any":
            return f"{self._rows(used)} > 0"
        if name == "n":
            return self._rows(indicator(self.weighting.counted(self.operands.used)))
        if name == "w":
            return self._sum(used)
        if name.startswith("s"):
            return self._sum(self._value(name[1]))
        if name == "gap":
            x, y = map(self.operands.as_double, "xy")
            return self._sum(self.operands.if_used(f"{x} - {y}"))
        return self._central(name[1], name[2])

    def _term(self, sql: str) -> Term:
        return Term(sql, self.operands.varies)

    def _rows(self, term: str) -> str:
        return self.sums.unweighted(self._term(term), len(self.weighting.columns) if self.position == POSITION else 1)

    def _sum(self, term: str) -> str:
        return f"coalesce({self.sums.weighted(self._term(term), self.weighting)}[{self.position}], 0)"

    def _value(self, letter: str) -> str:
        value, type_name = self.operands.values[letter], self.operands.types[letter]
        if type_name == "BOOLEAN":
            return indicator(f"{self.operands.used} AND {value}")
        if product_type := self.operands.known.get(letter, Known()).product_type:
            return self.operands.if_used(f"CAST({value} AS {product_type})")
        if type_name in SMALL_INTEGERS and self.weighting.small_integers:
            # The ELSE widens the value. A cast would round it if the column later became a DOUBLE.
            return self.operands.if_used(value, "CAST(0 AS BIGINT)")
        return self.operands.if_used(self.operands.as_double(letter))

    def _central(self, *letters: str) -> str:
        """Raw moments would cancel when the mean dwarfs the spread, so values are first shifted near zero."""
        values, if_used = map(self.operands.as_double, letters), self.operands.if_used
        shifted = [f"({value} - {self.sums.centre(self._term(if_used(value, 'NULL')))})" for value in values]
        first, second, product = (self._sum(if_used(term)) for term in (*shifted, " * ".join(sorted(shifted))))
        central = f"({product} - {first} * {second} / nullif({self['w']}, 0))"
        return f"CASE WHEN abs({central}) < {_CANCELLED} * abs({product}) THEN 0 ELSE {central} END"
