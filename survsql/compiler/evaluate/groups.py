"""What a group offers to the clauses after GROUP BY, other than survey functions: keys and plain aggregates."""

from collections import Counter

from sqlglot import exp

from survsql.compiler.evaluate.scans import MERGE_COUNTS, Plain, Tally
from survsql.compiler.evaluate.steps import Steps
from survsql.compiler.evaluate.sums import Sums
from survsql.compiler.resolve.group_by import Grouping
from survsql.compiler.resolve.names import GROUPING_FUNCTIONS
from survsql.compiler.resolve.scope import Scope
from survsql.compiler.syntax.dialect import raw, render
from survsql.compiler.syntax.trees import (
    MODIFIERS,
    NULL_TREATMENTS,
    bare_name,
    call_name,
    is_constant,
    is_query,
    rewrite,
    strip_parens,
    unwrap,
    walk,
)
from survsql.compiler.syntax.unweighted import sample_aggregate
from survsql.errors import SurveyError
from survsql.quoting import fold, identifier, struct, text

# The parts of an aggregate call that are syntax; whatever else is in one is a value from the row.
_CALL_SYNTAX = (*MODIFIERS, *NULL_TREATMENTS, exp.Where, exp.Distinct, exp.Order, exp.Ordered, exp.PropertyEQ)
_MERGES = {"count": MERGE_COUNTS, "min": "min({})", "max": "max({})"}


class Groups:
    def __init__(self, scope: Scope, grouping: Grouping, sums: Sums) -> None:
        self._scope, self._grouping, self._sums = scope, grouping, sums
        self._keys = list(zip(grouping.keys, sums.keys, strict=False))  # the sums may have a key of their own
        self._by_name = False
        self.in_sample: str | None = None  # where rows are repeated for replicates alone, the condition for the others

    def value(self, node: exp.Expr) -> exp.Expr | None:
        """A key, GROUPING(...) or an unweighted(...) aggregate as a column of the sums."""
        if (aggregate := sample_aggregate(node)) is not None:
            return raw(self.plain(aggregate))
        if (key := self._grouping.find(node)) is not None:
            return raw(self._keys[key][1])
        if call_name(node) in GROUPING_FUNCTIONS:
            bits = "0"
            for argument in node.expressions:
                if (key := self._grouping.find(strip_parens(argument))) is None:
                    raise SurveyError(f"{render(node)} takes only expressions that are in GROUP BY.")
                bits = f"({bits} * 2 + {self._sums.rolled_up(key)})"
            return raw(bits)
        if isinstance(node, exp.Column) and self._is_ungrouped(node):
            raise SurveyError(f"{render(node)} must be in GROUP BY or inside an aggregate.")
        if isinstance(node, exp.Column | exp.Dot) or is_query(node):
            self._by_name = True
        return None

    def plain(self, aggregate: exp.Expr) -> str:
        """The column for an aggregate of the sample. Constant arguments stay in the call, as some must."""
        copy = aggregate.copy()
        function = unwrap(copy)

        def visit(node: exp.Expr) -> exp.Expr | None:
            if node is function or isinstance(node, _CALL_SYNTAX):
                return None
            return node if is_constant(node) else raw(self._sums.inputs.name("x", render(node)))

        is_simple = not any(isinstance(node, exp.Distinct | exp.Order) for node in walk(copy))
        merge = _MERGES.get(call_name(function) or "") if is_simple and len(function.expressions) <= 1 else None
        copy = rewrite(copy, visit)
        if self.in_sample:
            own = [copy.expression.this] if isinstance(copy, exp.Filter) else []
            condition = exp.Where(this=exp.and_(*own, raw(self.in_sample)))
            copy = exp.Filter(this=copy.this if own else copy, expression=condition)
        sql = render(copy)
        return self._sums.plain(Plain(sql, merge, Tally("count") if fold(sql) == "count(*)" else None))

    def label(self) -> str:
        """SQL for the group's keys as text, for messages."""
        shown = [(render(key), name) for key, name in self._keys]
        parts = [f"{text(key + ' = ')} || coalesce({name}::TEXT, 'NULL')" for key, name in shown if key[:2] != "__"]
        return f"concat_ws(', ', {', '.join(parts)})" if parts else "''"

    def emit(self, steps: Steps) -> None:
        """Add the keys under the names that a subquery, or a struct's field, reaches them by: `st`, and `acs.st`."""
        if not self._by_name:
            return
        columns = [(key, name) for key, name in self._keys if isinstance(key, exp.Column)]
        times = Counter(fold(key.name) for key, _ in columns)
        named = {identifier(key.name): name for key, name in columns if times[fold(key.name)] == 1}
        for source in sorted(self._scope.source_names - set(times) - {""}):
            own = {fold(key.name): name for key, name in columns if fold(key.table) in ("", source)}
            if own:
                named[identifier(source)] = struct(own)
        steps.extend("named", named)

    def _is_ungrouped(self, column: exp.Column) -> bool:
        """DuckDB has checked this already, unless the SELECT is correlated."""
        return fold(column.table) in self._scope.source_names or bare_name(column) in self._scope.columns
