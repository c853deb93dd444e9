"""What a survey's weights look like, and whether that fits its declared method."""

from collections.abc import Callable
from typing import Any

from survsql.design import Design, Pooled, Strata
from survsql.design.strata import ROWID
from survsql.errors import SurveyError, counted, listing
from survsql.quoting import identifier, text
from survsql.store.designs import SCHEMA
from survsql.store.engine import Connection, one_row
from survsql.store.variables import ROW_NUMBER

_SAMPLE_VALUES = 1_000_000
_VALUES_AT_LOADING = 200_000
# With fewer replicates, only the regular pattern of half-samples is evidence of a method.
_REPLICATES_TO_JUDGE = 16
# Real files fall within about a fifth of 1. The nearest slip, K = 0.3 for 0.5, is off by a factor of 2.
_FITTING = (0.6, 1.6)


def diagnose(connection: Connection, table: str, design: Design, warn: Callable[[str], None]) -> dict[str, Any]:
    """The figures of `describe`, which docs/surveys.md explains."""
    if design.imputation and design.imputation.column:  # each imputation holds the whole sample
        first = f"CAST({identifier(design.imputation.column)} AS VARCHAR) = {text(design.imputation.labels[0])}"
        table = f"(FROM {table} WHERE {first})"
    weight, *replicates = _weights(design)
    rows, total, squares, least, median, most, zeros = one_row(
        connection,
        f"SELECT count(*), sum({weight}), sum({weight} ^ 2), min({weight}), median({weight}), max({weight}), "
        f"count_if({weight} = 0) FROM {table}",
    )
    if not squares:
        raise SurveyError("The survey has no rows with a weight, so there is nothing to describe.")
    found = {
        "rows": rows,
        "population": total,
        "weight_min": least,
        "weight_median": median,
        "weight_max": most,
        "zero_weights": zeros,
        "effective_rows": total**2 / squares,
    }
    if not replicates or isinstance(design.variance, Pooled):
        return found
    lists = (", ".join(map(each.format, replicates)) for each in ("sum({})", "count_if({} = 0)", "count_if({} < 0)"))
    totals, zero, negative = one_row(connection, f"SELECT {', '.join(f'[{own}]' for own in lists)} FROM {table}")
    variance_factor, warnings = _judge(_factors(connection, table, design, _SAMPLE_VALUES), design)
    if empty := [name for name, own in zip(design.replicates, zero, strict=True) if own == rows]:
        warnings.append(f"Every weight is 0 in {counted(len(empty), 'replicate')}: {listing(empty)}. Check the file.")
    for message in warnings:
        warn(message)
    return found | {
        "replicate_total_min": min(totals),
        "replicate_total_max": max(totals),
        "zero_replicate_share": sum(zero) / (rows * len(replicates)),
        "negative_replicate_share": sum(negative) / (rows * len(replicates)),
        "variance_factor": variance_factor,
    }


def describe_strata(connection: Connection, database: str, strata: Strata) -> dict[str, Any]:
    """The counts of a linearized design, as it was stored."""
    first = strata.stages[0]
    cells = f"(SELECT min(n) AS n FROM {identifier(database, SCHEMA, first.table)} GROUP BY id)"
    count, least, most, alone = one_row(connection, f"SELECT count(*), min(n), max(n), count_if(n = 1) FROM {cells}")
    return {
        "strata": first.cell,
        "psu": () if first.unit in ((ROWID,), (ROW_NUMBER,)) else first.unit,
        "ssu": strata.stages[1].unit if len(strata.stages) > 1 else (),
        "fpc": strata.fpc,
        "lonely": strata.lonely,
        "stratum_count": count,
        "psu_count": first.units,
        "stratum_psus_min": least,
        "stratum_psus_max": most,
        "single_psu_strata": alone,
    }


def check_method(connection: Connection, table: str, design: Design) -> list[str]:
    """The warning of `describe`, at loading."""
    import numpy

    (rows,) = one_row(connection, f"SELECT count(*) FROM {table}")
    if (percent := 100 * _VALUES_AT_LOADING / rows) < 50:  # whole blocks of rows are skipped unread
        table = f"(FROM {table} USING SAMPLE {percent:.6f} PERCENT (system, 1))"
    factors = _factors(connection, table, design, _VALUES_AT_LOADING)
    factors = factors[numpy.ptp(factors, axis=1) > 1e-9]
    if not len(factors):  # errors of 0 are a query's to report
        return []
    distance = numpy.abs(factors - 1)
    is_halves = factors.shape[1] >= 4 and numpy.median(distance.std(axis=1) / distance.mean(axis=1)) < 0.25
    return _judge(factors, design)[1] if is_halves or factors.shape[1] >= _REPLICATES_TO_JUDGE else []


def _weights(design: Design) -> list[str]:
    weight, *replicates = (f"coalesce(CAST({identifier(name)} AS DOUBLE), 0)" for name in design.columns)
    return [weight, *(f"{own} * {weight}" if design.has_factors else own for own in replicates)]


def _factors(connection: Connection, table: str, design: Design, values: int) -> Any:
    """Replicate weights over the full-sample weight, for a sample of the rows."""
    import numpy

    size, weight = values // len(design.replicates), identifier(design.weight)
    # DuckDB would take seconds to plan thousands of quotients.
    rows = f"(SELECT {', '.join(map(identifier, design.columns))} FROM {table} WHERE {weight} <> 0)"
    sample = f"FROM {rows} USING SAMPLE reservoir({size} ROWS) REPEATABLE (1)"
    columns = connection.sql(sample).fetchnumpy().values()
    weights = numpy.column_stack([numpy.ma.filled(own.astype(float), 0) for own in columns])
    return weights[:, 1:] if design.has_factors else weights[:, 1:] / weights[:, :1]


def _judge(factors: Any, design: Design) -> tuple[float | None, list[str]]:
    """A row that is alone in its domain has a total of w, and under every method a variance near w squared.

    So `scale * sum(rscales * (factor - 1) ** 2)` is near 1, whatever the strata. Rows that never vary are left out.
    """
    import numpy

    factors = factors[numpy.ptp(factors, axis=1) > 1e-9]
    if not len(factors):
        return None, ["Each row has the same weight in every replicate, so standard errors will be 0 or wrong."]
    spread = design.scale * (factors - 1) ** 2 @ numpy.array(design.rscales or [1.0] * factors.shape[1])
    found = float(numpy.median(spread))
    if _FITTING[0] <= found <= _FITTING[1]:
        return found, []
    method = design.method + ("" if design.fay is None else f" with K = {design.fay:g}")
    excuse = ", unless a finite population correction or certainty units explain it" if found < 1 else ""
    return found, [
        f"The weights do not look like method {method}: under it they give {found:.3g} times the expected variance, "
        f"so standard errors may be off by a factor of {found**0.5:.2g}{excuse}. They look like {_pattern(factors)}. "
        "Check the survey's documentation."
    ]


def _pattern(factors: Any) -> str:
    import numpy

    count, distance = factors.shape[1], numpy.abs(factors - 1)
    squares = float(numpy.median((distance**2).sum(axis=1)))
    moved, zero = (float(numpy.median(test.mean(axis=1))) for test in (distance > 0.25, factors == 0))
    if squares < 2.5 and moved * count <= 2.5:
        return "a jackknife (jk1, jk2 or jkn)"
    if 0.45 < zero < 0.55 and moved > 0.95:
        return "brr"
    if zero > 0.25:
        return "a bootstrap"
    if 0.3 < moved < 0.7 and 0.7 < 4 * squares / count < 1.4:
        return "sdr"
    if squares < count:
        return f"fay with K near {1 - (squares / count) ** 0.5:.1f}"
    return "none of the usual methods"
