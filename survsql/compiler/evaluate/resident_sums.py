"""The scan for weights that are kept in memory. Its SQL does not grow with the number of replicates.

Rows are handed over by a query of their own, which runs first. The statement itself then starts from one row for each
group. Unless it has plain aggregates it reads no table, and DuckDB can keep its plan.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from survsql.compiler.catalog import Keeping, Relation
from survsql.compiler.context import Handover, Tallied
from survsql.compiler.evaluate.scans import Scanned, Wanted
from survsql.compiler.evaluate.steps import Steps
from survsql.compiler.resolve.aggregates import read_aggregate
from survsql.compiler.resolve.lineage import Lineage
from survsql.compiler.resolve.scope import Scope
from survsql.compiler.resolve.subqueries import Subqueries
from survsql.compiler.resolve.volatility import through_views
from survsql.compiler.syntax.calls import SurveyCall
from survsql.compiler.syntax.trees import walk
from survsql.design import Replication
from survsql.design.strata import ROWID
from survsql.errors import Declined
from survsql.kernels.register import HANDED
from survsql.sqltypes import SMALL_INTEGERS

# Keys come back as text. These are the types that lose nothing by it, and how each is handed over.
_AS_NUMBERS = dict.fromkeys([*SMALL_INTEGERS, "UINTEGER", "BIGINT"], "{}")
_AS_NUMBERS |= {"BOOLEAN": "CAST({} AS TINYINT)", "FLOAT": "CAST({} AS DOUBLE)", "DOUBLE": "{}"}
_AS_TEXT = re.compile(r"VARCHAR|DATE|TIME(STAMP)?|UUID|UBIGINT|U?HUGEINT|DECIMAL\([0-9, ]*\)|ENUM\(.*\)", re.DOTALL)


def is_keepable(survey: Relation) -> bool:
    """Whether it is a table with a column for each replicate."""
    design = survey.design
    return bool(design and isinstance(design.variance, Replication) and design.columns[1:] and not survey.view_sql)


def is_resident(scope: Scope, lineage: Lineage, calls: list[SurveyCall], subqueries: Subqueries) -> bool:
    """Whether the survey's weights are in memory, and nothing in the SELECT needs them as columns."""
    context, survey = scope.context, lineage.survey
    assert survey is not None and survey.design is not None
    if not (context.may_hand_over and isinstance(context.catalog, Keeping)) or scope.may_be_correlated():
        return False
    if not is_keepable(survey) or ROWID in scope.columns:
        return False
    for call in calls:
        for node in (node for estimand in call.estimands for node in walk(estimand) if context.is_aggregate(node)):
            aggregate = read_aggregate(node, call, context)
            is_quantile = aggregate.statistic.formula == "quantile_disc" and isinstance(aggregate.option, float)
            is_searched = is_quantile and call.method != "woodruff" and not survey.design.has_factors
            if subqueries.within(node) or not (aggregate.statistic.plan == "sums" or is_searched):
                return False
    return not _may_stream(scope) and context.catalog.is_resident(survey)


def _may_stream(scope: Scope) -> bool:
    """A registered Arrow object may be a reader, which the handover would use up."""
    nodes = through_views(scope.select, scope.context)
    tables = [node for node in nodes if isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier)]
    found = (scope.context.catalog.relation([part.name for part in table.parts]) for table in tables)
    return any(own and "arrow_scan(" in (own.view_sql or "") for own in found)


@dataclass(frozen=True)
class ResidentScan:
    scope: Scope
    survey: Relation
    row: str  # the column of the first step that has the rowid
    columns: Sequence[str]  # the names that stand for the weights; only the full sample's is in that step

    def __call__(self, wanted: Wanted) -> Scanned | None:
        if not any(self.holds(sums.weights.columns) for sums in wanted.weighted.values()):
            return None
        columns: dict[str, str] = {}

        def place(sql: str | None, kind: str) -> int | None:
            if sql is None or sql == "1":
                return None
            sql = wanted.terms.get(sql, sql)
            columns.setdefault(sql, f"CAST({sql} AS {kind})")
            return 1 + len(wanted.keys) + list(columns).index(sql)

        terms = {sums.term.sql: place(sums.term.sql, "DOUBLE") for sums in wanted.weighted.values()}
        tallies = {
            name: Tallied(own.tally.kind, place(own.tally.indicator, "TINYINT"), place(own.tally.value, "DOUBLE"))
            for name, own in wanted.plain.items()
            if own.tally
        }
        source = self._handed(
            wanted.before,
            wanted.rows,
            wanted.keys,
            list(columns.values()),
            sets=tuple(wanted.sets),
            terms=tuple(terms.values()),
            tallies=tuple(tallies.values()),
        )
        aggregates = {
            name: f"CAST(__part.tallies[{at}] AS {'BIGINT' if own.kind == 'count' else 'DOUBLE'})"
            for at, (name, own) in enumerate(tallies.items(), 1)
        }
        for name, sums in wanted.weighted.items():
            aggregates[name] = self._result(list(terms).index(sums.term.sql), sums.weights.columns)
        return Scanned(source, aggregates, "__part.grouping_set")

    def holds(self, weights: Sequence[str]) -> bool:
        return len(weights) > 1 and weights[0] == self.columns[0]

    def quantiles(
        self, steps: Steps, rows: str, group: list[str], value: str, weights: Sequence[str], asked: dict[str, float]
    ) -> None:
        """Add a step with each group's lists of quantiles, by their names."""
        present, values = f"{rows} WHERE {value} IS NOT NULL", [f"CAST({value} AS DOUBLE)"]
        source = self._handed(steps.ctes, present, group, values, probabilities=tuple(asked.values()))
        items = [*group, *(f"{self._result(at, weights)} AS {name}" for at, name in enumerate(asked))]
        steps.add("quantiles", f"SELECT {', '.join(items)}\n  FROM {source}")

    def _handed(self, before: Sequence[str], rows: str, keys: Sequence[str], values: list[str], **work: Any) -> str:
        """Hand these over, and give a table with the keys and __part, the rest of what comes back for them."""
        context = self.scope.context
        assert isinstance(context.catalog, Keeping)

        def query(items: Sequence[str]) -> str:
            return self.scope.with_ctes(f"FROM (WITH {', '.join(before)} SELECT {', '.join(items)} FROM {rows})")

        types = dict(zip(keys, context.catalog.key_types(query(keys)), strict=True)) if keys else {}
        if not all(own in _AS_NUMBERS or _AS_TEXT.fullmatch(own) for own in types.values()):
            raise Declined
        handed = [_AS_NUMBERS.get(own, "CAST({} AS VARCHAR)").format(key) for key, own in types.items()]
        sql = query([self.row, *handed, *values])
        context.handovers.append(Handover(survey=self.survey, sql=sql, keys=len(keys), **work))
        items = [f"CAST(__part.keys[{at}] AS {own}) AS {key}" for at, (key, own) in enumerate(types.items(), 1)]
        parts = f"SELECT unnest({HANDED}({context.run_token(HANDED)}, {len(context.handovers) - 1})) AS __part"
        return f"(SELECT {', '.join([*items, '__part'])} FROM ({parts}))"

    def _result(self, index: int, weights: Sequence[str]) -> str:
        """As a list by position."""
        found, place = f"__part.results[{index + 1}]", {name: at for at, name in enumerate(self.columns, 1)}
        return found if list(weights) == list(self.columns) else f"list_select({found}, {[place[w] for w in weights]})"
