"""Tests for an error that is 0 because the sample cannot show any, and not because the weights control the total."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sqlglot import exp

from survsql.compiler.evaluate.blocks import list_size
from survsql.compiler.evaluate.estimands import Estimand, Leaf
from survsql.compiler.evaluate.moments import indicator
from survsql.compiler.evaluate.scans import Plain, Tally, Term
from survsql.compiler.evaluate.steps import Derived
from survsql.compiler.evaluate.sums import Sums
from survsql.compiler.inference import reasons
from survsql.compiler.syntax.statistics import STATISTICS, TOTALS, is_quantile
from survsql.compiler.syntax.trees import call_name, unwrap, walk

_NOISE = "1e-12"  # of floating point
# Published weights are rounded, so within one PSU a mean still moves, by this much of what its total does at most.
_BLUR = "1e-4"
_CONTROLLED = "1e-6"  # a total that moves by less than this part of itself


@dataclass(kw_only=True)
class Flatness:
    estimand: Estimand
    variance: str  # from sampling alone
    sums: Sums
    derived: Derived
    psu: tuple[str, ...]  # without replicates, the columns that tell PSUs apart; none if each row is one
    is_fixed: Callable[[Leaf], bool]  # whether its values are the same in all of a group's rows, by construction

    def tests(self) -> Iterator[tuple[str, str]]:
        """Each condition, with its reason."""
        leaves = [leaf for leaf in self.estimand.leaves.values() if leaf.operands and not self.is_fixed(leaf)]
        averages = [leaf for leaf in leaves if call_name(unwrap(leaf.node)) not in TOTALS]
        for leaf in averages:
            yield f"{self._rows([leaf])} = 1", reasons.ONE_ROW
        is_own = self._has_only_own_rows()
        if any(is_quantile(unwrap(leaf.node)) for leaf in leaves):
            flat = " OR ".join(self._flat(leaf.values) for leaf in averages)
            yield f"{self.variance} = 0 AND ({flat})", reasons.TIED
        elif len(averages) == 1 and is_own and _is_mean(averages[0]):
            yield from self._same_values(averages[0])
        elif leaves and is_own:
            yield from self._whole(leaves, bool(averages))
        for leaf in filter(_is_mean, averages):
            yield from ((test, reasons.ONE_PSU) for test in self._mean_in_one_psu(leaf))

    def _same_values(self, mean: Leaf) -> Iterator[tuple[str, str]]:
        least, most = self._range(mean)
        at_an_end = f"(abs({mean.values}[1]) < {_NOISE} OR abs({mean.values}[1] - 1) < {_NOISE})"
        same = "true" if _is_condition(mean) else f"{least} = {most}"
        yield f"{same} AND {at_an_end} AND {self._is_zero()}", reasons.CERTAIN
        if not _is_condition(mean):
            yield f"{same} AND {self._is_zero()}", reasons.SAME_VALUE

    def _mean_in_one_psu(self, mean: Leaf) -> Iterator[str]:
        assert mean.operands is not None and self.estimand.weighting is not None
        least, most = self._range(mean)
        value = f"{mean.values}[1]"
        room = f"least({value} - {least}, {most} - {value})"
        if alone := self._in_one_psu([mean]):
            # A second stage still gives an error, and so do a pool's other samples.
            is_all = len(self.estimand.leaves) == 1 or self._is_replicated
            if not is_all:
                yield alone
            elif self._has_only_own_rows():
                yield f"{alone} AND {self.variance} <= pow(1e-9 * {room}, 2)"
        if self._is_replicated:
            term = Term(indicator(mean.operands.used), mean.operands.varies)
            moves = self._relative_spread(self.sums.weighted(term, self.estimand.weighting))
            is_still = f"{self._spread(mean.values)} <= {_BLUR} * {moves} * {room}"
            yield f"{least} < {most} AND {room} > {_NOISE} * abs({value}) AND {moves} > {_CONTROLLED} AND {is_still}"

    def _whole(self, leaves: list[Leaf], has_average: bool) -> Iterator[tuple[str, str]]:
        body, values, zero = self.estimand.body, self.estimand.values, self._is_zero()
        assert body is not None
        below = [part for node in walk(body) if isinstance(node, exp.Div) for part in walk(node.expression)]
        is_ratio = any(isinstance(part, exp.Var) and part.name in self.estimand.leaves for part in below)
        if not (is_ratio or has_average):
            if len(leaves) == 1:
                yield f"{leaves[0].values}[1] = 0 AND {zero}", reasons.NONE_FOUND
            return
        detail = "".join(f"{self.sums.rolled_up(key)} = 0 AND " for key in self.sums.optional_keys() if self._windows)
        if not has_average:
            yield f"{detail}{zero} AND {values}[1] IN (0, 1, 100)", reasons.CERTAIN
        if not self._is_replicated:
            alone = self._in_one_psu(leaves) or f"{self._rows(leaves)} = 1"
            yield f"{detail}{zero} AND {alone}", reasons.ONE_PSU
        elif not has_average:
            moves = self._relative_spread(leaves[-1].values)
            still = (
                f"{self._spread(values)} <= 0.1e0 * {_BLUR} * {moves} * least(abs({values}[1]), abs(1 - {values}[1]))"
            )
            yield f"{detail}{moves} > {_CONTROLLED} AND {still}", reasons.NO_VARIATION
        elif not all(map(_is_mean, leaves)):
            yield f"{zero} AND {self._flat(values)}", reasons.NO_VARIATION

    def _has_only_own_rows(self) -> bool:
        """Otherwise it may compare a group with itself, as an index does in its base year. A share is let through."""
        return all(leaf.operands for leaf in self.estimand.leaves.values()) and all(
            call_name(own.this) == "sum" and not own.args.get("order") and own.find_ancestor(exp.Div)
            for own in self._windows
        )

    @property
    def _windows(self) -> list[exp.Window]:
        body = self.estimand.body
        return [node for node in walk(body) if isinstance(node, exp.Window)] if body else []

    @property
    def _is_replicated(self) -> bool:
        return list_size(self.estimand.blocks) > 1

    def _is_zero(self) -> str:
        return f"{self.variance} <= pow({_NOISE} * {self.estimand.values}[1], 2)"

    def _flat(self, values: str) -> str:
        return f"{self._spread(values)} <= {_NOISE} * abs({values}[1])"

    def _spread(self, values: str) -> str:
        # As a column, because DuckDB is slow to bind each of these.
        return self.derived.name("spread", f"list_max({values}) - list_min({values})")

    def _relative_spread(self, values: str) -> str:
        return f"({self._spread(values)} / nullif(abs({values}[1]), 0))"

    def _counted(self, leaves: list[Leaf]) -> str:
        assert self.estimand.weighting is not None
        used = [Term(own.operands.used, own.operands.varies).at(0) for own in leaves if own.operands]
        return self.estimand.weighting.counted(" OR ".join(dict.fromkeys(used)))

    def _rows(self, leaves: list[Leaf]) -> str:
        return self.sums.unweighted(Term(indicator(self._counted(leaves))))

    def _ends(self, value: str, leaves: list[Leaf], term: str | None = None) -> tuple[str, str]:
        """`term` is the same value as it is summed, so that a scan need read it only once."""
        counted = self._counted(leaves)

        def end(kind: str) -> str:
            tally = Tally(kind, indicator(counted), term) if term else None
            return self.sums.plain(Plain(f"{kind}(CASE WHEN {counted} THEN {value} END)", f"{kind}({{}})", tally))

        return end("min"), end("max")

    def _range(self, mean: Leaf) -> tuple[str, str]:
        assert mean.operands is not None
        if _is_condition(mean):
            return "0", "1"
        value = Term(mean.operands.as_double("x"), mean.operands.varies).at(0)
        return self._ends(value, [mean], None if mean.operands.varies else mean.operands.if_used(value))

    def _in_one_psu(self, leaves: list[Leaf]) -> str:
        return " AND ".join("{} = {}".format(*self._ends(column, leaves)) for column in self.psu)


def _is_mean(leaf: Leaf) -> bool:
    return leaf.aggregate is not None and leaf.aggregate.statistic is STATISTICS["avg"]


def _is_condition(mean: Leaf) -> bool:
    return mean.operands is not None and mean.operands.types["x"] == "BOOLEAN"
