"""SQL with survey functions in, plain DuckDB SQL out."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sqlglot import exp

from survsql.compiler.catalog import Catalog
from survsql.compiler.context import Context, Handover
from survsql.compiler.doubts.results import misread_results
from survsql.compiler.population import reads_population, resolve_population
from survsql.compiler.resolve.moving_keys import move_keys
from survsql.compiler.resolve.unweighted import mark_unweighted
from survsql.compiler.resolve.volatility import reads_only_tables
from survsql.compiler.select import compile_select
from survsql.compiler.syntax.calls import is_survey_call
from survsql.compiler.syntax.ctes import make_unambiguous
from survsql.compiler.syntax.depth import limiting_depth
from survsql.compiler.syntax.dialect import parse, render
from survsql.compiler.syntax.own_names import own_names, set_aside, set_calls_aside
from survsql.compiler.syntax.statements import calls_survey_function, number_parameters, open_envelope
from survsql.errors import SurveyError
from survsql.kernels.register import USER_STATISTIC, Run


@dataclass(frozen=True)
class Compiled:
    sql: str
    udfs: frozenset[str]  # the Python functions that it calls
    warnings: tuple[str, ...]
    fixed_estimates: tuple[str, ...]  # calls that read other estimates as constants
    view_id: str | None  # for CREATE VIEW, a word that the stored SQL holds, and that its query decides
    rough_steps: frozenset[str]  # whose quantiles another engine may approximate
    has_estimates: bool = True
    handovers: tuple[Handover, ...] = ()
    shown_columns: tuple[str, ...] = ()  # given if one more follows them, with lists of notes for the run
    is_reusable: bool = False  # it is a query that would compile the same until the database or the connection changes


@limiting_depth
def compile_statement(
    sql: str, catalog: Catalog, parameters: Mapping[str, object], run: Run, portable: bool, plain: bool = False
) -> Compiled | None:
    """Compile one statement; None if it uses nothing of survsql's, and should reach DuckDB as it is.

    `portable` SQL, like a view's, cannot report to the run. `plain` SQL is for translating to another dialect.
    """
    population = reads_population(sql, catalog)
    own = own_names(sql, lambda name: set_aside(name) in run.statistics or catalog.function(name) is not None)
    if not (population or calls_survey_function(sql, besides=own)):
        return None
    envelope = open_envelope(number_parameters(sql))
    if envelope.creates == "macro":
        raise SurveyError("A macro cannot hold a survey function. Store the result with CREATE TABLE or CREATE VIEW.")
    # A parent lets the outermost SELECT be replaced like any other.
    root = exp.Paren(this=parse(envelope.query))
    set_calls_aside(root, own)
    stored = envelope.creates == "view" and (population or bool(_owners(root)))
    view_id = hashlib.sha256(envelope.query.encode()).hexdigest()[:16] if stored else None
    context = Context(catalog, parameters, run, view_id, plain=plain)
    context.runs_now = not (portable or view_id)
    # It must be safe to run the statement again without them.
    context.may_hand_over = context.runs_now and not envelope.before.strip() and not root.find(exp.DML, exp.DDL)
    if population:
        resolve_population(root, envelope.creates, context)
    if not (mark_unweighted(root, context) or population or _owners(root)):
        return None
    is_reusable = context.may_hand_over and reads_only_tables(root, context)
    context.warnings += misread_results(root)
    move_keys(root, context)
    owners = _owners(root)
    _name_subqueries(root)
    make_unambiguous(root, context.name)
    context.outermost = root.this if context.may_hand_over else None
    for select in [node for node in _inner_first(root) if id(node) in owners]:
        assert isinstance(select, exp.Select)
        compiled = compile_select(select, context)
        select.replace(exp.Subquery(this=compiled) if _needs_parentheses(select) else compiled)
    if view_id and context.udfs:
        raise SurveyError(
            "This view would need Python, so other clients could not read it: it has a p_value, a Python statistic, "
            "or an interval whose critical value is not a constant. Use CREATE TABLE instead."
        )
    if portable and USER_STATISTIC in context.udfs:
        raise SurveyError("A query with a Python statistic has no plain SQL form. Run it with db.sql.")
    text = envelope.before + render(root.this) + (f"\n{envelope.after}" if envelope.after else "")
    warnings = tuple(dict.fromkeys(context.warnings))
    return Compiled(
        sql=text,
        udfs=frozenset(context.udfs),
        warnings=warnings,
        fixed_estimates=tuple(context.fixed_estimates),
        view_id=view_id,
        rough_steps=frozenset(context.rough_steps),
        has_estimates=bool(owners),
        handovers=tuple(context.handovers),
        is_reusable=is_reusable,
        shown_columns=context.shown_columns,
    )


def _owners(root: exp.Expr) -> set[int]:
    """The ids of the SELECTs that have survey functions of their own."""
    outermost = [node for node in root.walk(prune=is_survey_call) if is_survey_call(node)]
    return {id(_owner(node)) for node in outermost if not isinstance(node.parent, exp.Table)}


def _owner(call: exp.Expr) -> exp.Select:
    node = call
    while node.parent is not None and not isinstance(node.parent, exp.Query):
        node = node.parent
    if not isinstance(node.parent, exp.Select) or node.arg_key in ("from_", "joins", "with_", "limit", "offset"):
        raise SurveyError(
            f"{render(call)} must be in the select list, HAVING, QUALIFY or ORDER BY of a SELECT from a survey. "
            "Estimate in a subquery, then pivot, join or sort its result."
        )
    return node.parent


def _name_subqueries(root: exp.Expr) -> None:
    """DuckDB names a select item after its SQL, which for a survey subquery would be the generated SQL."""
    for item in [item for select in root.find_all(exp.Select) for item in select.expressions]:
        if isinstance(item, exp.Subquery) and not item.alias and any(map(is_survey_call, item.walk())):
            alias = exp.Alias(alias=exp.to_identifier(render(item), quoted=True))
            item.replace(alias)
            alias.set("this", item)


def _inner_first(root: exp.Expr) -> Iterator[exp.Expr]:
    """Nodes after their children, and CTEs before the query that reads them."""
    pending = [(root, False)]
    while pending:
        node, entered = pending.pop()
        if entered:
            yield node
        else:
            children = sorted(node.iter_expressions(), key=lambda child: child.arg_key != "with_")
            pending += [(node, True), *((child, False) for child in reversed(children))]


def _needs_parentheses(select: exp.Select) -> bool:
    """A compiled SELECT starts with WITH, which cannot stand bare in these places."""
    return isinstance(select.parent, exp.SetOperation | exp.Any | exp.All)
