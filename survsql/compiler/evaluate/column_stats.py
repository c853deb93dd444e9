"""What the engine's statistics say of a table's columns, where that makes the sums cheaper.

A value that is never NULL shares the plain sum of weights as its denominator. A whole number whose products cannot
overflow is multiplied in the weights' own type, which saves converting every weight. Statistics go out of date, so
this is only for SQL that runs at once.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from sqlglot import exp

from survsql.compiler.catalog import Measuring
from survsql.compiler.resolve.lineage import Lineage
from survsql.compiler.resolve.scope import Scope
from survsql.compiler.syntax.dialect import parse
from survsql.quoting import fold, identifier
from survsql.sqltypes import SMALL_INTEGERS

_LARGEST = {"INTEGER": 2**31 - 1, "BIGINT": 2**63 - 1}
# These are NULL only if a part is.
_STRICT = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.In, exp.Connector, exp.Not, exp.Paren)
_LEAVES = (exp.Column, exp.Identifier, exp.Literal, exp.Boolean)


class Known(NamedTuple):
    never_null: bool = False
    product_type: str | None = None


def known_values(scope: Scope, lineage: Lineage, types: Mapping[str, str], with_weights: bool) -> dict[str, Known]:
    """For the aggregates' arguments, with these types by their SQL. `with_weights`, SQL will sum the replicates."""
    catalog, survey = scope.context.catalog, lineage.survey
    assert survey is not None and survey.design is not None
    if scope.context.plain or not scope.context.runs_now or not isinstance(catalog, Measuring):
        return {}
    # Asking reads a first row, which may take long under a join or a view.
    is_stored = survey.view_sql is None or "read_parquet(" in survey.view_sql
    if not is_stored or lineage.body or scope.select.args.get("joins") or _is_renamed(lineage):
        return {}
    trees = {sql: tree for sql in types if (tree := _strict(sql, scope))}
    columns = sorted({fold(column.name) for tree in trees.values() for column in tree.find_all(exp.Column)})
    if not columns:
        return {}
    table = identifier(survey.database, survey.schema, survey.name)
    stored = {fold(column.name): column.type for column in catalog.describe(f"FROM {table}")}
    kind = stored.get(fold(survey.design.columns[:2][-1]))

    def is_integer(sql: str) -> bool:
        return isinstance(trees[sql], exp.Column) and types[sql] in {*SMALL_INTEGERS, "BIGINT"}

    is_whole = (
        with_weights
        and any(map(is_integer, trees))
        and not survey.design.has_factors
        and all(stored.get(fold(name)) in _LARGEST for name in survey.design.columns)
    )
    weights = f"[{', '.join(map(identifier, survey.design.columns))}]" if is_whole else "[NULL]"
    if not (found := catalog.statistics(table, [weights, *map(identifier, columns)])):
        return {}
    heaviest, of = magnitude(found[0].get("child_stats") or {}), dict(zip(columns, found[1:], strict=True))
    known = {}
    for sql, tree in trees.items():
        never_null = all(of[fold(column.name)].get("has_null") is False for column in tree.find_all(exp.Column))
        fits = is_whole and is_integer(sql) and magnitude(of[fold(tree.name)]) * max(heaviest, 1) <= _LARGEST[str(kind)]
        known[sql] = Known(never_null, kind if fits else None)
    return known


def _is_renamed(lineage: Lineage) -> bool:
    return lineage.source is None or bool(lineage.source.alias_column_names)


def _strict(sql: str, scope: Scope) -> exp.Expr | None:
    """The expression, if it only compares the table's own columns and constants."""
    if "select" in sql.lower() or "cast(" in sql.lower():  # not worth parsing
        return None
    tree = parse(sql)
    for node in tree.walk():
        if not isinstance(node, _STRICT + _LEAVES) or node.args.get("field"):
            return None
        if isinstance(node, exp.Column) and not _is_own(node, scope):
            return None
    return tree


def _is_own(column: exp.Column, scope: Scope) -> bool:
    qualifier = fold(".".join(part.name for part in column.parts[:-1]))
    return fold(column.name) in scope.columns and qualifier in ("", *scope.source_names)


def magnitude(statistics: Mapping[str, Any]) -> float:
    """No value is larger in size; infinite if that is not known."""
    ends = [statistics.get(end) for end in ("min", "max")]
    return max(abs(end) if isinstance(end, int | float) and math.isfinite(end) else math.inf for end in ends)
