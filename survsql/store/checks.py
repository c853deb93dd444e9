"""Checks on the weights themselves."""

from collections.abc import Callable, Sequence

from survsql.design import Design, Replication
from survsql.design.presets import PRESETS
from survsql.errors import SurveyError, counted, listing
from survsql.quoting import identifier
from survsql.sqltypes import is_number
from survsql.store.engine import Connection, one_row
from survsql.store.totals import check_no_totals

# With fewer, a bootstrap could miss a PSU in every one by chance.
_RESAMPLES_TO_BE_DRAWN = 20
_LONGEST_CHAIN = 500


def column_types(connection: Connection, table: str) -> dict[str, str]:
    result = connection.sql(f"FROM {table}")
    return dict(zip(result.columns, map(str, result.types), strict=True))


def make_numeric(connection: Connection, table: str, columns: Sequence[str], may_convert: bool) -> None:
    """Convert weights that are numbers written as text, as zero-padded ones are read, and refuse any others."""
    types = column_types(connection, table)
    others = [name for name in columns if not is_number(types[name])]
    if not others:
        return
    _refuse(
        connection,
        table,
        others,
        lambda column: f"{column} IS NOT NULL AND TRY_CAST(CAST({column} AS VARCHAR) AS DOUBLE) IS NULL",
        "not numeric",
        "Correct or remove those rows. A missing weight is an empty field or NA, and a file has one decimal mark.",
    )
    if not may_convert:
        raise SurveyError(
            f"Weights must be numeric, but {others[0]} is {types[others[0]]}. Change the type of {listing(others)}, "
            "or let the survey be a converted copy, under another name and without copy=False."
        )
    for column in map(identifier, others):
        connection.execute(f"ALTER TABLE {table} ALTER {column} TYPE DOUBLE USING CAST({column} AS VARCHAR)::DOUBLE")


def check_weights(connection: Connection, table: str, design: Design) -> list[str]:
    """Raise for weights that cannot be right; return warnings for those that only look wrong."""
    if not isinstance(design.variance, Replication):
        return check_full_sample(connection, table, design.weight)
    warnings = check_full_sample(connection, table, design.weight, design.replicates)
    if design.null_replicates == "error":
        fix = "If the producer writes a zero weight as missing, pass null_replicates='zero' (--null-replicates zero)."
        _refuse(connection, table, design.replicates, "{} IS NULL".format, "NULL", fix)
    _check_finite(connection, table, design.replicates)
    return _check_magnitudes(connection, table, design) + warnings


def check_full_sample(connection: Connection, table: str, weight: str, replicates: Sequence[str] = ()) -> list[str]:
    """As `check_weights`, for the one weight that every design has. `replicates` help to tell a row of totals."""
    if not one_row(connection, f"SELECT count(*) FROM {table}")[0]:
        raise SurveyError("The source has no rows. Check the file, or the query that made it.")
    fix = "If the weight is a subsample's, pass null_weights='zero' (--null-weights zero). Otherwise remove those rows."
    _refuse(connection, table, [weight], "{} IS NULL".format, "NULL", fix)
    _check_finite(connection, table, [weight])
    column = f"CAST({identifier(weight)} AS DOUBLE)"
    total, negative = one_row(connection, f"SELECT sum({column}), count_if({column} < 0) FROM {table}")
    if total <= 0:
        raise SurveyError(f"The full-sample weight {weight} sums to {total:g}. Check that it is the right column.")
    check_no_totals(connection, table, weight, replicates)
    return [f"The full-sample weight {weight} is negative in {counted(negative, 'row')}."] if negative else []


def _check_finite(connection: Connection, table: str, columns: Sequence[str]) -> None:
    types = column_types(connection, table)
    floats = [name for name in columns if types[name] in ("FLOAT", "DOUBLE")]
    _refuse(connection, table, floats, "NOT isfinite({})".format, "infinite or NaN", "Correct those rows.")


def check_implied_decimals(connection: Connection, table: str, design: Design) -> None:
    """If every weight lacks its decimal point, they agree with each other, and only their size gives them away."""
    ceiling = PRESETS[design.preset].mean_weight_below if design.preset in PRESETS else None
    if ceiling and (mean := one_row(connection, f"SELECT avg({identifier(design.weight)}) FROM {table}")[0]) > ceiling:
        raise SurveyError(
            f"{design.weight} averages {mean:,.0f}, far more than this survey's weights do, so it seems to have "
            "implied decimals. Read the agency's fixed-width file with its layout, or divide the weights first."
        )


def check_same_weight(connection: Connection, rows: str, first: str, second: str, where: str, problem: str) -> None:
    """Two copies of the full-sample weight must agree, but for rounding: files often give them different decimals."""
    a, b = (f"CAST({column} AS DOUBLE)" for column in (first, second))
    differs = f"{a} IS NOT NULL AND ({b} IS NULL OR abs({a} - {b}) > least(0.0051, 1e-4 * abs({a})) + 1e-6 * abs({a}))"
    count, example = one_row(
        connection, f"SELECT count(*), first([{a}::VARCHAR, {b}::VARCHAR, {where}]) FROM {rows} WHERE {differs}"
    )
    if count:
        instance = f"{counted(count, 'row')}, for example {example[0]} against {example[1] or 'NULL'}{example[2]}"
        raise SurveyError(problem.replace("<rows>", instance))


def _refuse(
    connection: Connection, table: str, columns: Sequence[str], test: Callable[[str], str], fault: str, fix: str
) -> None:
    if not columns:
        return
    tests = [test(identifier(name)) for name in columns]
    counts = one_row(connection, f"SELECT {', '.join(f'count_if({sql})' for sql in tests)} FROM {table}")
    faulty = [index for index, count in enumerate(counts) if count]
    if not faulty:
        return
    name = columns[faulty[0]]
    row, value = one_row(
        connection,
        f"SELECT __row, CAST({identifier(name)} AS VARCHAR) FROM (SELECT {identifier(name)}, row_number() OVER () "
        f"AS __row FROM {table}) WHERE {tests[faulty[0]]} ORDER BY __row ASC LIMIT 1",
    )
    total = sum(counts[index] for index in faulty)
    raise SurveyError(
        f"{counted(total, 'weight')} {'is' if total == 1 else 'are'} {fault}, in {counted(len(faulty), 'column')} "
        f"({listing([columns[index] for index in faulty], 4)}). For example, {name} is "
        f"{'NULL' if value is None else repr(value)} in row {row:,}. {fix}"
    )


def _check_magnitudes(connection: Connection, table: str, design: Design) -> list[str]:
    """Across replicates, a row's weights average near its full-sample weight, and its factors near 1."""
    values = [f"CAST({identifier(name)} AS DOUBLE)" for name in design.replicates]
    mean = f"{_total(values)} / {len(values)}"
    rows, total, bare, mean_total, factor_total, from_one, from_weight, example = one_row(
        connection,
        "SELECT count(*), sum(w), count_if(w <> 0 AND m = 0), sum(m), sum(m * w), sum(abs(m - 1)) FILTER (w <> 0), "
        "sum(abs(m - w)) FILTER (w <> 0), arg_max([w, m], w) "
        f"FROM (SELECT CAST({identifier(design.weight)} AS DOUBLE) AS w, {mean} AS m FROM {table})",
    )
    evidence = (
        f"over {counted(rows, 'row')} the {len(design.replicates)} columns average {mean_total / rows:.4g}, and "
        f"{design.weight} averages {total / rows:.4g}; for example, a row of weight {example[0]:g} has replicates "
        f"around {example[1]:.4g}"
    )
    ratio = (mean_total if design.combined else factor_total) / total
    out_of_line = not 2 / 3 < ratio < 3 / 2
    # Weights near 1 resemble factors, so the evidence must be strong unless the totals disagree too.
    margin = 2 if out_of_line else 4
    if design.combined and from_one < from_weight / margin:
        raise SurveyError(
            f"The replicate columns look like factors, not weights: {evidence}. "
            "Pass combined=False (--no-combined) to multiply them by the full-sample weight."
        )
    if not design.combined and from_weight < from_one / margin:
        raise SurveyError(
            f"The replicate columns look like weights, not factors: {evidence}. Leave out combined=False."
        )
    warnings = []
    if bare and (design.method not in ("bootstrap", "custom") or len(values) >= _RESAMPLES_TO_BE_DRAWN):
        warnings.append(
            f"In {counted(bare, 'row')}, {design.weight} is not 0 but every replicate weight is 0 or missing, which "
            "makes standard errors far too large. If a year or a part of the file has no replicates, leave it out."
        )
    if out_of_line:
        warnings.append(
            f"The replicate weights sum to {ratio:.3g} times the full-sample weight on average, where about 1 is "
            f"expected. Check that they belong to {design.weight}, and for implied decimals."
            + (" Flags of 0 and 1 for half-samples must be doubled." if not design.combined and ratio < 1 else "")
        )
    return warnings


def _total(terms: list[str]) -> str:
    """With NULL as 0. A chain of additions is the faster to run, and a list to plan."""
    if len(terms) > _LONGEST_CHAIN:
        return f"coalesce(list_sum([{', '.join(terms)}]), 0)"
    half = len(terms) // 2
    return f"({_total(terms[:half])} + {_total(terms[half:])})" if half else f"coalesce({terms[0]}, 0)"
