"""SQL for each survey function and plain aggregate of a SELECT, over columns that it asks of the steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from sqlglot import exp

from survsql.compiler.cautions import Cautions
from survsql.compiler.context import Context
from survsql.compiler.cuts import cut
from survsql.compiler.evaluate.blocks import Blocks, blocks_of, by_position
from survsql.compiler.evaluate.column_stats import Known, known_values
from survsql.compiler.evaluate.estimands import Estimand, Evaluator
from survsql.compiler.evaluate.resident_sums import is_resident
from survsql.compiler.evaluate.scans import WeightColumns
from survsql.compiler.evaluate.weighing import Weighing, weigh, weigh_in_memory
from survsql.compiler.inference.functions import Inference
from survsql.compiler.inference.simple_random import denominator_size, simple_random_variance, unscaled
from survsql.compiler.query import Outer, Query
from survsql.compiler.resolve.lineage import Lineage
from survsql.compiler.resolve.weights import is_plain_table
from survsql.compiler.sampling import Sampling
from survsql.compiler.syntax.calls import SurveyCall, is_survey_call, read_call
from survsql.compiler.syntax.dialect import raw, render
from survsql.compiler.syntax.trees import call_name, rewrite, strip_parens, unwrap
from survsql.compiler.tables import Tables
from survsql.sqltypes import is_number

CompileInner = Callable[[exp.Select, Context, Outer], exp.Expr]


@dataclass
class Answers:
    tables: Tables
    compile_inner: CompileInner
    from_sql: str  # as the user wrote it, before weights were carried through it
    volatile: bool  # the rows or keys may differ each time that they are read
    known: dict[str, Known] = field(default_factory=dict)
    weights: dict[int, Weighing] = field(default_factory=dict)  # by the id of their lineage
    # An estimate() takes its value from the list that an se() of the same expression needs anyway.
    replicated: dict[tuple[int, str], Blocks] = field(default_factory=dict)
    reestimated: dict[tuple[str, Outer], str] = field(default_factory=dict)

    @property
    def query(self) -> Query:
        return self.tables.query

    @property
    def context(self) -> Context:
        return self.query.scope.context

    @cached_property
    def evaluator(self) -> Evaluator:
        tables = self.tables
        return Evaluator(
            context=self.context,
            subqueries=self.query.subqueries,
            sums=tables.sums,
            derived=tables.derived,
            windows=tables.windows,
            distributions=tables.distributions,
            pool=tables.pool,
            types=self.query.types,
            known=self.known,
            group_label=tables.groups.label(),
            group_value=tables.groups.value,
            reestimate=self._reestimate,
        )

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.tables, self._compiled)

    @cached_property
    def cautions(self) -> Cautions:
        return Cautions(self.tables, self.sampling, lambda expression, call: self._evaluate(expression, call, ()))

    def bring_weights(self) -> None:
        """Put in the first step the weights that the calls need, and offer the scans that suit them."""
        query, sums = self.query, self.tables.sums
        varied = query.outer is None or query.outer.blocks
        errors = [call for call in query.calls if call.function != "estimate" and varied]
        for index, lineage in enumerate({id(own): own for own in query.chosen.values()}.values()):
            replicated = any(query.chosen.get(call.survey) is lineage for call in errors)
            resident = replicated and self._is_resident(lineage)
            if index == 0:
                self.known |= known_values(query.scope, lineage, query.types, with_weights=replicated and not resident)
            left_out = cut(self.tables, lineage, replicated, self.compile_inner)
            if resident and left_out is None:
                weights, self.tables.distributions.resident = weigh_in_memory(query.scope, lineage, sums)
            else:
                weights = weigh(query.scope, lineage, sums, replicated, left_out)
            self.weights[id(lineage)] = weights
            if replicated:
                self.sampling.bring_units(lineage, weights.members)
        self.replicated |= {self._identity(call, own): self._blocks(call) for call in errors for own in call.estimands}

    def _is_resident(self, lineage: Lineage) -> bool:
        query = self.query
        is_alone = query.outer is None and len({id(own) for own in query.chosen.values()}) == 1
        if not is_alone or not is_plain_table(lineage) or self.volatile:
            return False
        return is_resident(query.scope, lineage, query.calls, query.subqueries)

    def after_grouping(self, node: exp.Expr) -> exp.Expr | None:
        if is_survey_call(node):
            return raw(self._survey_call(node))
        if not self.context.is_aggregate(node):
            return self.tables.groups.value(node)
        column = self.tables.groups.plain(node)
        if self.tables.pool is None:
            return raw(column)
        if call_name(unwrap(node)) in ("count", "count_star", "count_if"):
            return raw(self.tables.pool.plain(f"coalesce({column}, 0)", True))
        described = self.query.scope.describe_if_possible(f"SELECT {render(node)} {self.from_sql}")
        return raw(self.tables.pool.plain(column, described is None or is_number(described[0].type)))

    def _survey_call(self, node: exp.Expr) -> str:
        call = written = read_call(node)
        helper = None
        if self.query.outer and self.query.outer.woodruff:
            call = replace(call, method="woodruff")
        if call.level is not None:
            call = replace(call, level=rewrite(call.level, self.after_grouping))
        if call.function == "deff":
            call = replace(call, estimands=[unscaled(call.estimands[0])])
            helper = self._evaluate(simple_random_variance(call, self.context), call, ())
        elif call.method == "korn-graubard":
            helper = self._evaluate(denominator_size(call, self.context), call, ())
        if call.function == "estimate":
            blocks = self.replicated.get(self._identity(call, call.estimands[0]), ())
        else:
            blocks = self._blocks(call)
        estimands = [self._evaluate(expression, call, blocks) for expression in call.estimands]
        if self.query.outer and self.query.outer.df:
            return estimands[0].df() if estimands[0].df else "CAST(NULL AS DOUBLE)"
        if self.query.outer:
            return self.cautions.for_subquery(estimands[0])
        inference = Inference(
            call=call,
            estimands=estimands,
            helper=helper,
            context=self.context,
            sums=self.tables.sums,
            derived=self.tables.derived,
            pool=self.tables.pool,
        )
        return self.cautions.answer(inference, written, node)

    def _identity(self, call: SurveyCall, estimand: exp.Expr) -> tuple[int, str]:
        return id(self.query.chosen.get(call.survey)), render(strip_parens(estimand))

    def _blocks(self, call: SurveyCall) -> Blocks:
        return self.query.outer.blocks if self.query.outer else blocks_of(self.query.surveys_of(call))

    def _evaluate(self, expression: exp.Expr, call: SurveyCall, blocks: Blocks) -> Estimand:
        weighting = None
        if self.context.has_aggregate(expression):
            lineage = self.query.chosen[call.survey]
            assert lineage.survey is not None
            own = self.weights[id(lineage)]
            weighting = WeightColumns(
                by_position(lineage.survey, own.positions, blocks), own.factors, own.small_integers, own.never_zero
            )
        if call.function == "estimate" or not blocks:
            return self.evaluator.evaluate(expression, call, weighting, blocks)
        refine = partial(self.sampling.refined, call=call, weighting=weighting, blocks=blocks)
        return self.sampling.completed(self.evaluator.evaluate(expression, call, weighting, blocks, refine), call)

    def _reestimate(self, subquery: exp.Expr, call: SurveyCall, blocks: Blocks, in_row: bool) -> str:
        pool = self.tables.pool
        imputation = pool.number if pool and not in_row else self.tables.row_imputation
        replicated = tuple(block for block in blocks if block.positions)
        return self._compiled(subquery, call, Outer(replicated, imputation, woodruff=call.method == "woodruff"))

    def _compiled(self, subquery: exp.Expr, call: SurveyCall, outer: Outer) -> str:
        key = (render(subquery), outer)
        if key not in self.reestimated:
            select = self.query.subqueries.as_select(subquery, call)
            self.reestimated[key] = f"({render(self.compile_inner(select, self.context, outer))})"
        return self.reestimated[key]
