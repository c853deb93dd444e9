"""What the passes share while one statement is compiled."""

import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from sqlglot import exp

from survsql.compiler.catalog import Catalog, Relation
from survsql.compiler.syntax.calls import SURVEY_FUNCTIONS
from survsql.compiler.syntax.dialect import parse
from survsql.compiler.syntax.statistics import STATISTICS
from survsql.compiler.syntax.trees import MODIFIERS, call_name, strip_parens, unwrap, walk
from survsql.errors import SurveyError
from survsql.kernels.register import Run
from survsql.quoting import fold, text


class Tallied(NamedTuple):
    """A count of the rows that meet a condition, or the least or greatest of their values. Columns go by place."""

    kind: str  # count, min or max
    condition: int | None
    value: int | None


@dataclass(frozen=True, kw_only=True)
class Handover:
    """Rows for the resident weights to sum, or to find quantiles of, before the statement runs."""

    survey: Relation
    sql: str  # gives the rowid, the keys, and then conditions and values
    keys: int
    sets: tuple[tuple[int, ...], ...] = ()  # for sums, each grouping set's keys, by their places
    terms: tuple[int | None, ...] = ()  # for each sum, its column; None where the term is 1
    tallies: tuple[Tallied, ...] = ()
    probabilities: tuple[float, ...] = ()


@dataclass
class Context:
    catalog: Catalog
    parameters: Mapping[str, object]
    run: Run
    view_id: str | None  # given if the SQL is a view's, and so may outlive the designs that it was compiled for
    runs_now: bool = False  # the SQL may call back to the run, and rely on what the tables hold now
    plain: bool = False  # use none of the faster plans that suit DuckDB alone
    may_hand_over: bool = False  # other queries may be run first, for weights that are kept in memory
    outermost: exp.Expr | None = None  # given if that SELECT may add a last column, of notes
    shown_columns: tuple[str, ...] = ()  # the names of the others, if it does
    handovers: list[Handover] = field(default_factory=list)
    udfs: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    fixed_estimates: list[str] = field(default_factory=list)  # calls that read other estimates as constants
    rough_steps: set[str] = field(default_factory=set)  # whose quantiles decide speed or rounding, not the answer
    _issued: Counter[str] = field(default_factory=Counter)

    def name(self, kind: str) -> str:
        """A new name for a generated step or column."""
        self._issued[kind] += 1
        return f"__{kind}{self._issued[kind]}"

    def run_token(self, udf: str) -> str:
        """The first argument of a UDF that reports to the run."""
        self.udfs.add(udf)
        return text(self.run.token)

    def constant(self, node: exp.Expr) -> object:
        """The value of a literal or a given parameter, with numbers as floats; otherwise None."""
        node = strip_parens(node)
        value: object = None
        if isinstance(node, exp.Placeholder):
            value = self.parameters.get(fold(node.name))
        elif node.is_number or node.is_string:
            value = node.to_py()
        return float(value) if isinstance(value, numbers.Real | Decimal) else value

    def is_aggregate(self, node: exp.Expr) -> bool:
        """Whether this is a whole aggregate call, with its FILTER, and not a window function."""
        if node.arg_key == "this" and isinstance(node.parent, (exp.Window, *MODIFIERS)):
            return False
        name = call_name(unwrap(node))
        return name is not None and self.is_aggregate_name(name)

    def is_aggregate_name(self, name: str, seen: frozenset[str] = frozenset()) -> bool:
        if name in STATISTICS or name in self.run.statistics:
            return True
        if name in SURVEY_FUNCTIONS or name in seen:
            return False
        function = self.catalog.function(name)
        if function is None:
            return False
        return function.aggregate or any(
            (inner := call_name(node))
            and not node.find_ancestor(exp.Window)
            and self.is_aggregate_name(inner, seen | {name})
            for body in self.macro_bodies(name)
            for node in walk(body)
        )

    def has_aggregate(self, node: exp.Expr) -> bool:
        return any(map(self.is_aggregate, walk(node)))

    def macro_bodies(self, name: str) -> list[exp.Expr]:
        function = None if name in STATISTICS or name in SURVEY_FUNCTIONS else self.catalog.function(name)
        bodies = []
        for body in function.macro_bodies if function else ():
            try:
                bodies.append(parse(body))
            except SurveyError:
                continue  # left for DuckDB, which refuses a hidden aggregate wherever the compiler puts the call
        return bodies
