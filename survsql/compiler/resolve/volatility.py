"""Whether a SELECT's rows could differ each time that they are read."""

import re

from sqlglot import exp

from survsql.compiler.catalog import Relation
from survsql.compiler.context import Context
from survsql.compiler.resolve.subqueries import reachable
from survsql.compiler.syntax.calls import SURVEY_FUNCTIONS
from survsql.compiler.syntax.ctes import cte_of, visible_ctes
from survsql.compiler.syntax.dialect import parse
from survsql.compiler.syntax.statistics import STATISTICS
from survsql.errors import SurveyError
from survsql.quoting import fold

# DuckDB calls the first two volatile only so that they are not optimised away.
_REPEATABLE = {"error", "stats", *STATISTICS, *SURVEY_FUNCTIONS}


def is_volatile(root: exp.Expr, context: Context, inside: Relation | None = None, depth: int = 0) -> bool:
    for node in reachable(root, visible_ctes(root), context):
        if isinstance(node, exp.TableSample):
            return True
        if isinstance(node, exp.Anonymous) and not isinstance(node.parent, exp.Table):
            function = None if fold(node.name) in _REPEATABLE else context.catalog.function(fold(node.name))
            if function and function.volatile:
                return True
        elif isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier):
            view = context.catalog.relation([part.name for part in node.parts], inside)
            if view and view.view_sql and not view.design and view != inside and depth < 20:
                try:
                    if is_volatile(parse(view.view_sql).expression, context, view, depth + 1):
                        return True
                except SurveyError:
                    if re.search(r"random|uuid|sample", view.view_sql, re.IGNORECASE):
                        return True
    return False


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
            if not (function and function.built_in) or fold(node.name) == "current_setting":
                return False
    return True
