"""Put a survey's weights in the first step, and offer the scan that suits how they are stored."""

from collections.abc import Callable
from typing import NamedTuple

from survsql.compiler.catalog import Keeping
from survsql.compiler.evaluate.factored_sums import factored_scan
from survsql.compiler.evaluate.pooled_sums import BySample, check_replicates
from survsql.compiler.evaluate.resident_sums import ResidentScan
from survsql.compiler.evaluate.sums import Sums
from survsql.compiler.resolve.lineage import Lineage
from survsql.compiler.resolve.scope import Scope
from survsql.compiler.resolve.weights import bring_columns, bring_weights
from survsql.design import Pooled
from survsql.design.stacking import SAMPLE
from survsql.design.strata import ROWID
from survsql.quoting import text


class Weighing(NamedTuple):
    """All is SQL over the first step."""

    positions: list[str]  # the full sample's weight, then those of the survey's own blocks
    factors: bool
    small_integers: bool
    members: list[str]  # for a pool, the condition for each sample's rows
    never_zero: bool = False  # in the full sample


def weigh(
    scope: Scope, lineage: Lineage, sums: Sums, replicated: bool, left_out: Callable[[int], str] | None
) -> Weighing:
    """`left_out` gives the condition for a row that has no weight at a position."""
    assert lineage.survey is not None and lineage.survey.design is not None
    design, context = lineage.survey.design, scope.context
    weights, small_integers = bring_weights(scope.select, lineage, replicated, context)
    number = sample = None
    if replicated and isinstance(design.variance, Pooled):
        number = _sample_number(scope, lineage, design.variance, weights[0])
        (sample,) = sums.weight_columns([number])

    def members(sample: str | None) -> list[str]:
        return [f"{sample} = {at}" for at in range(1, len(design.parts) + 1)] if sample else []

    if left_out:
        if sample:
            check_replicates(design.positions, "A quantile group that is cut across samples")
        full, *others = design.spread(weights, members(number)) if replicated else weights
        own = [full, *(f"CAST({full} AS DOUBLE) * {other}" if design.has_factors else other for other in others)]
        columns = sums.weight_columns([f"CASE WHEN {left_out(at)} THEN 0 ELSE {sql} END" for at, sql in enumerate(own)])
        return Weighing(columns, False, small_integers and not design.has_factors, members(sample))
    positions = columns = sums.weight_columns(weights)
    if sample:
        positions = design.spread(columns, members(sample))
        if design.positions and not context.plain:
            scan = BySample(
                context=context,
                design=design,
                columns=columns,
                positions=positions,
                sample=sample,
                never_null=sums.never_null,
            )
            sums.scans.append(scan)
    elif replicated and not lineage.padded and (factored := factored_scan(scope, lineage, columns, sums)):
        sums.scans.append(factored)
    return Weighing(positions, design.has_factors, small_integers and not design.has_factors, members(sample))


def weigh_in_memory(scope: Scope, lineage: Lineage, sums: Sums) -> tuple[Weighing, ResidentScan]:
    """Only the full-sample weight is read. The replicates have names, and no columns."""
    assert lineage.survey is not None and lineage.survey.design is not None
    design, context = lineage.survey.design, scope.context
    full, row = sums.weight_columns(bring_columns(scope.select, lineage, [design.weight, ROWID], context))
    columns = [full, *(f"{full}_{at}" for at in range(1, len(design.columns)))]
    scan = ResidentScan(scope, lineage.survey, row, columns)
    sums.scans.insert(0, scan)
    assert isinstance(context.catalog, Keeping)
    return Weighing(columns, design.has_factors, False, [], context.catalog.weighs_every_row(lineage.survey)), scan


def _sample_number(scope: Scope, lineage: Lineage, pooled: Pooled, weight: str) -> str:
    (key,) = bring_columns(scope.select, lineage, [pooled.key], scope.context)
    if pooled.key == SAMPLE:
        return key
    cases = " ".join(f"WHEN {text(own.value)} THEN {at}" for at, own in enumerate(pooled.samples, 1))
    message = text(
        f"The survey {lineage.name} has a value of {pooled.key} that it did not have when it was added. "
        "Add it again with replace=True."
    )
    return f"CASE CAST({key} AS VARCHAR) {cases} ELSE CASE WHEN {weight} <> 0 THEN error({message}) END END"
