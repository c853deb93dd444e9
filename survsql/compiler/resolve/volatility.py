"""Whether a SELECT's rows could differ each time that they are read."""

import re
from collections.abc import Iterator

from sqlglot import exp

from survsql.compiler.catalog import Relation
from survsql.compiler.context import Context
from survsql.compiler.resolve.scope import Scope
from survsql.compiler.resolve.subqueries import reachable
from survsql.compiler.syntax.calls import SURVEY_FUNCTIONS
from survsql.compiler.syntax.ctes import cte_of, visible_ctes
from survsql.compiler.syntax.dialect import parse, render
from survsql.compiler.syntax.statistics import STATISTICS
from survsql.compiler.syntax.trees import call_name, estimates_of, strip_parens
from survsql.errors import SurveyError
from survsql.quoting import fold

# DuckDB calls the first two volatile only so that they are not optimised away.
_REPEATABLE = {"error", "stats", *STATISTICS, *SURVEY_FUNCTIONS}
_ROUNDING = ("floor", "ceil", "ceiling", "round", "trunc")
# Their values change, but a plan may hold them as constants.
_PLANNED = ("age", "current_setting")


def is_volatile(root: exp.Expr, context: Context) -> bool:
    for node in through_views(root, context):
        if isinstance(node, exp.TableSample):
            return True
        if isinstance(node, str) and re.search(r"random|uuid|sample", node, re.IGNORECASE):
            return True
        if isinstance(node, exp.Anonymous) and not isinstance(node.parent, exp.Table):
            function = None if fold(node.name) in _REPEATABLE else context.catalog.function(fold(node.name))
            if function and function.volatile:
                return True
    return False


def has_inexact_keys(scope: Scope, keys: list[exp.Expr]) -> bool:
    """Whether a key may come from a sum of doubles, whose last digit depends on the order in which threads finish."""
    select, context = scope.select, scope.context
    keys = [key for key in keys if call_name(strip_parens(key)) not in _ROUNDING]
    if not keys or context.plain:
        return False
    roots = [*keys, *filter(None, [select.args.get("from_")]), *(select.args.get("joins") or [])]
    nodes = (node for root in roots for node in through_views(root, context) if not isinstance(node, str))
    if not any(estimates_of(node) or isinstance(node, exp.Window) or context.is_aggregate(node) for node in nodes):
        return False
    try:
        return any(re.search(r"\b(DOUBLE|FLOAT)\b", own.type) for own in scope.describe(list(map(render, keys))))
    except SurveyError:  # a key reads an outer query, or a column that is yet to be made
        return False


def through_views(
    root: exp.Expr, context: Context, inside: Relation | None = None, depth: int = 0
) -> Iterator[exp.Expr | str]:
    """Every node that is reached, or the text of a view that cannot be parsed."""
    for node in reachable(root, visible_ctes(root), context):
        yield node
        if isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier):
            view = context.catalog.relation([part.name for part in node.parts], inside)
            if view and view.view_sql and not view.design and view != inside and depth < 20:
                try:
                    yield from through_views(parse(view.view_sql).expression, context, view, depth + 1)
                except SurveyError:
                    yield view.view_sql


def reads_only_tables(root: exp.Expr, context: Context) -> bool:
    """Whether nothing but the catalog and its tables decides what a statement means: no file, view, macro or UDF."""
    for node in root.walk():
        if isinstance(node, exp.Table) and not cte_of(node, visible_ctes(node)):
            is_named = isinstance(node.this, exp.Identifier)
            found = context.catalog.relation([part.name for part in node.parts]) if is_named else None
            if found is None or found.view_sql:
                return False
        elif isinstance(node, exp.Anonymous) and fold(node.name) not in _REPEATABLE:
            function = context.catalog.function(fold(node.name))
            if not (function and function.built_in) or fold(node.name) in _PLANNED:
                return False
    return True
