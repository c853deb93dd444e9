"""Statistics that need a group's whole distribution, not a few sums.

Each has steps of its own that end in one row for each group, with a list or map of values by position. Those rows
are then joined to the sums.
"""

from collections.abc import Callable

from survsql.compiler.context import Context
from survsql.compiler.evaluate.distributional.agreement import kappa, kappa_influence
from survsql.compiler.evaluate.distributional.inequality import gini, gini_influence
from survsql.compiler.evaluate.distributional.python import user_statistic
from survsql.compiler.evaluate.distributional.quantiles import quantiles
from survsql.compiler.evaluate.distributional.rows import Request, Rows
from survsql.compiler.evaluate.distributional.survival import survival, survival_influence
from survsql.compiler.evaluate.moments import Operands
from survsql.compiler.evaluate.pooled_sums import BySample
from survsql.compiler.evaluate.resident_sums import ResidentScan
from survsql.compiler.evaluate.scans import Term, WeightColumns
from survsql.compiler.evaluate.steps import Steps, checked_join, same_group
from survsql.compiler.evaluate.sums import Sums

# Each adds steps that compute the requested columns.
_PLANS: dict[str, Callable[[Rows, dict[str, Request]], None]] = {
    "quantile": quantiles,
    "gini": gini,
    "kappa": kappa,
    "survival": survival,
    "python": user_statistic,
}

# For linearization, each adds steps that end in the group, the values and __influence: the statistic's derivative by
# the weight of a row that has those values. The rows have one weight. A quantile's is Woodruff's, and is not here.
INFLUENCES: dict[str, Callable[[Rows, Request], None]] = {
    "gini": gini_influence,
    "kappa": kappa_influence,
    "survival": survival_influence,
}

# A plan, the values it reads, the rows' condition and their weights. Requests that agree on these share steps.
_Subject = tuple[str, tuple[str, ...], Term | None, WeightColumns]


class Distributions:
    def __init__(self, context: Context, sums: Sums) -> None:
        self._context, self._sums = context, sums
        self.resident: ResidentScan | None = None  # given only if every request is one that it can find
        self._requests: dict[_Subject, dict[Request, str]] = {}

    def name(self, plan: str, request: Request, operands: Operands, weighting: WeightColumns) -> str:
        self._sums.identity()  # has the sums put out the columns to join on
        passes = Term(operands.passes, operands.varies) if operands.passes else None
        requests = self._requests.setdefault((plan, tuple(operands.values.values()), passes, weighting), {})
        if request not in requests:
            requests[request] = self._context.name(plan)
        return requests[request]

    def _by_sample(self, weighting: WeightColumns) -> BySample | None:
        scans = (own for own in self._sums.scans if isinstance(own, BySample))
        return next((own for own in scans if len(weighting.columns) > 1 and own.stored(weighting)), None)

    def emit(self, steps: Steps) -> None:
        """Follows the step that has the sums."""
        if not self._requests:
            return
        joined, group = steps.last, self._sums.identity()
        rows = self._sums.rows_in_groups(steps)
        for (plan, values, passes, weighting), requests in self._requests.items():
            weights = weighting.weights()
            if passes and passes.varies:
                weights = [f"CASE WHEN {passes.at(i)} THEN {w} ELSE 0 END" for i, w in enumerate(weights)]
            elif passes:
                values = tuple(f"CASE WHEN {passes.sql} THEN {value} END" for value in values)
            added = ", ".join(requests.values())
            if self.resident and self.resident.holds(weighting.columns):
                asked = {name: float(str(request.option)) for request, name in requests.items()}
                self.resident.quantiles(steps, rows, group, values[0], weighting.columns, asked)
                both = f"a.* EXCLUDE (__met), {added} FROM {checked_join(joined, steps.last, group, is_whole=False)}"
            else:
                pooled = None if plan == "python" or (passes and passes.varies) else self._by_sample(weighting)
                weights = stored.weights() if pooled and (stored := pooled.stored(weighting)) else weights
                own = Rows.start(steps, self._context, rows, group, values, weights, pooled)
                _PLANS[plan](own, {name: request for request, name in requests.items()})
                both = f"a.*, {added} FROM {joined} AS a LEFT JOIN {steps.last} AS b ON {same_group(group)}"
            joined = steps.add("joined", f"SELECT {both}")
