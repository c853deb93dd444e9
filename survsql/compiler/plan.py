"""The chain of steps for one SELECT."""

from dataclasses import dataclass

from sqlglot import exp

from survsql.compiler.answers import Answers, CompileInner
from survsql.compiler.cuts import hide_empty_groups
from survsql.compiler.evaluate.steps import Steps, same_group
from survsql.compiler.inference.notes import Notes
from survsql.compiler.linearize.totals import Part, unit_columns, unit_keys
from survsql.compiler.query import Query
from survsql.compiler.resolve.imputations import numbers
from survsql.compiler.resolve.names import output_clauses
from survsql.compiler.resolve.stacked import members_of
from survsql.compiler.resolve.volatility import has_inexact_keys, is_volatile
from survsql.compiler.syntax.dialect import raw, render
from survsql.compiler.syntax.trees import rewrite, walk
from survsql.compiler.tables import Tables, empty_tables
from survsql.quoting import fold, identifier, text


def plan(query: Query, compile_inner: CompileInner) -> str:
    """The clauses after GROUP BY ask for what they need, and then each step is written."""
    tables = empty_tables(query)
    volatile = is_volatile(query.scope.select, query.scope.context) or has_inexact_keys(
        query.scope, query.grouping.keys
    )
    answers = Answers(tables, compile_inner, query.scope.from_sql(), volatile)
    answers.bring_weights()
    shown = hide_empty_groups(tables, answers.after_grouping)
    for clause in output_clauses(query.scope.select):
        rewrite(clause, answers.after_grouping)
    block = query.outer.linearized if query.outer else None
    parts = None if block is None else answers.sampling.linearizations[-1].parts[block]
    steps = Steps(query.scope.context)
    return Plan(
        query=query,
        tables=tables,
        steps=steps,
        linearized=parts,
        notes=answers.cautions.notes,
        volatile=volatile,
        shown=shown,
    ).sql()


@dataclass(kw_only=True)
class Plan:
    query: Query
    tables: Tables
    steps: Steps
    linearized: list[Part] | None  # for a subquery that is to give its units' values, in place of its own
    notes: Notes
    volatile: bool
    shown: list[str]  # conditions on the groups

    def sql(self) -> str:
        self._sum_rows()
        self._every_imputation()
        self._each_group()
        self._having()
        self._across_groups()
        final = self._result() if self.linearized is None else self._units(self.linearized)
        ctes = self.query.scope.select.args.get("with_")
        return "\n".join([f"{render(ctes)}," if ctes else "WITH", ",\n".join(self.steps.ctes), final])

    def _sum_rows(self) -> None:
        """The rows' inputs and weights; one GROUP BY, giving lists of sums; then quantiles and the like."""
        rows = self.tables.sums.emit_rows(self.steps, self._from_where(), once=self.volatile)
        if self.query.grouped:
            self.tables.sums.emit(self.steps, rows)
            self.tables.distributions.emit(self.steps)

    def _every_imputation(self) -> None:
        """Give each group a row for each imputation, even one that puts no sample row in it."""
        if (pool := self.tables.pool) is None:
            return
        found, each = self.steps.last, numbers(pool.pooling, pool.number)
        if not self.query.grouped:
            self.steps.add("imputations", f"SELECT * FROM {found}, {each}")
            return
        groups = f"(SELECT DISTINCT {', '.join(pool.group)} FROM {found}), " if pool.group else ""
        keys = [*pool.group, pool.number]
        self.steps.add(
            "imputations",
            f"SELECT * EXCLUDE ({', '.join(f'b.{key}' for key in keys)})\n"
            f"  FROM (SELECT * FROM {groups}{each}) AS a LEFT JOIN {found} AS b ON {same_group(keys)}",
        )

    def _each_group(self) -> None:
        """Lists of values, and the variances that need no other group."""
        self.tables.groups.emit(self.steps)
        sums, derived = self.tables.sums, self.tables.derived
        if derived.has_passes or self.linearized is not None:
            is_one = self.query.grouped and not sums.keys and len(sums.sets) == 1
            derived.emit_numbers(self.steps, None if is_one else sums.identity())
        self.tables.derived.emit(self.steps, late=False)

    def _having(self) -> None:
        if having := self.query.scope.select.args.get("having"):
            self.steps.add("having", f"SELECT * FROM {self.steps.last} WHERE {render(having.this)}")

    def _across_groups(self) -> None:
        """Windows within each replicate, and what follows from them."""
        self.tables.windows.emit(self.steps, list(self.tables.sums.keys))
        self.tables.derived.emit(self.steps, late=True)

    def _result(self) -> str:
        """The user's own select list, after all the steps."""
        select, pool = self.query.scope.select, self.tables.pool
        items = zip(select.expressions, self.query.names, strict=True)
        conditions = [
            *self._design_guards(),
            *([f"{pool.number} = 1"] if pool else []),
            *self.shown,
            *self.notes.conditions(),
        ]
        qualify = select.args.get("qualify")
        if qualify and not any(
            isinstance(node, exp.Window) for own in [*select.expressions, qualify] for node in walk(own)
        ):
            # Its windows were all inside survey functions, and DuckDB allows no QUALIFY without one.
            conditions.append(f"({render(qualify.pop().this)})")
        final = exp.Select(
            expressions=[raw(_aliased(render(item.unalias()), name)) for item, name in items],
            from_=exp.From(this=raw(self.steps.last)),
            where=exp.Where(this=raw(" AND ".join(conditions))) if conditions else None,
            **{key: select.args.get(key) for key in ("distinct", "qualify", "order", "limit", "offset")},
        )
        return self.notes.after_limit(final, self.query.names)

    def _units(self, parts: list[Part]) -> str:
        strata = self.query.outer and self.query.outer.linearized and self.query.outer.linearized.strata
        assert strata
        groups = self.steps.add("groups", f"FROM {self.steps.last}", "MATERIALIZED")
        return self.tables.totals.explicit(parts, unit_keys(len(unit_columns(strata))), self.steps, groups)

    def _from_where(self) -> str:
        query, pool, number = self.query, self.tables.pool, self.tables.row_imputation
        source, where = query.scope.from_sql(), query.scope.select.args.get("where")
        if pool and number and not query.stacks:  # only a subquery is imputed, so the rows are repeated for it
            each = numbers(pool.pooling, number)
            source = f"{source}, {each}" if source else f"FROM {each}"
        # The first stack gives the number, unless the SELECT around this one does.
        following = query.stacks if query.outer else query.stacks[1:]
        conditions = [f"{stack.number} = {number}" for stack in following]
        if where:
            conditions.append(f"({render(where.this)})" if conditions else render(where.this))
        return f"{source} WHERE {' AND '.join(conditions)}" if conditions else source

    def _design_guards(self) -> list[str]:
        """A stored view holds the design's coefficients, so it must stop working when they change."""
        tests, context = [], self.query.scope.context
        read = {own for lineage in self.query.chosen.values() if lineage.survey for own in members_of(lineage.survey)}
        for survey in read if context.view_id else ():
            assert survey.stored_design is not None
            unchanged = f"{context.catalog.design_query(survey)} = {text(survey.stored_design)}"
            message = (
                f"The design of the survey {survey.name} has changed. Create this view again with survsql. "
                f"Its id in survsql.views is {context.view_id}."
            )
            tests.append(f"CASE WHEN {unchanged} THEN true ELSE error({text(message)}) END")
        return sorted(tests)


def _aliased(sql: str, name: str) -> str:
    """To DuckDB, `current_date AS current_date` refers to itself."""
    return sql if sql.isidentifier() and fold(sql) == fold(name) else f"{sql} AS {identifier(name)}"
