"""The scan for a survey whose weights are one base weight times factors from small tables.

Rows are first summed within each group and unit under the base weight alone. Only those few sums then meet the
factors, so the scan's work does not grow with the number of replicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from survsql.compiler.catalog import Relation
from survsql.compiler.context import Context
from survsql.compiler.evaluate.scans import Scan, Scanned, Wanted
from survsql.compiler.evaluate.steps import Named, select_list
from survsql.compiler.evaluate.sums import Sums
from survsql.compiler.resolve.lineage import Lineage
from survsql.compiler.resolve.scope import Scope
from survsql.compiler.resolve.weights import bring_columns
from survsql.design.model import Factors
from survsql.quoting import fold, identifier

_SCHEMA = "survsql"


def unit_factors(survey: Relation) -> Factors | None:
    """None also if the view has been replaced in SQL by something that does not read the factors."""
    factors = survey.design.factors if survey.design else None
    is_read = factors and all(identifier(table) in (survey.view_sql or "") for table in factors.tables)
    return factors if factors and factors.base and is_read else None


def stored_table(database: str, table: str, context: Context) -> str:
    """A table of the survsql schema. A database is named after its file, so SQL that is kept leaves its name out."""
    found = None if context.runs_now else context.catalog.relation([_SCHEMA, table])
    implied = found is not None and found.database == database and fold(database) != _SCHEMA
    return identifier(*([] if implied else [database]), _SCHEMA, table)


def join_factors(keys: Sequence[str], tables: Sequence[str]) -> str:
    pairs = enumerate(zip(keys, tables, strict=True))
    return "".join(f" JOIN {table} AS __t{layer} ON {key} = __t{layer}.id" for layer, (key, table) in pairs)


def with_factors(sums: str, keys: Sequence[str], tables: Sequence[str], count: int) -> str:
    """A subquery's rows, with the product of their factors for each of `count` weights as __f0, __f1, ..."""
    products = ", ".join(f"{factor(len(keys), index)} AS __f{index}" for index in range(count))
    return f"(SELECT __units.*, {products}\n  FROM ({sums}) AS __units{join_factors(keys, tables)})"


def factor_column(layer: int, index: int) -> str:
    # Each table has names of its own: DuckDB is very slow to bind many products of two columns that are named alike.
    return f"f{layer}_{index}"


def factor(layers: int, index: int) -> str:
    """The product of the joined factors, for the full sample (0) or a replicate."""
    return " * ".join(f"__t{layer}.{factor_column(layer, index)}" for layer in range(layers))


def factored_scan(scope: Scope, lineage: Lineage, weights: Sequence[str], sums: Sums) -> Scan | None:
    """None unless the survey is stored as factors. `weights` are its columns in the first step."""
    survey, context = lineage.survey, scope.context
    if survey is None or context.plain or not (factors := unit_factors(survey)):
        return None
    base, *keys = sums.weight_columns(bring_columns(scope.select, lineage, (str(factors.base), *factors.keys), context))
    tables = [stored_table(survey.database, table, context) for table in factors.tables]
    return _ByUnit(context, weights, base, keys, tables)


@dataclass(frozen=True)
class _ByUnit:
    """The weights, base and keys are columns of the first step."""

    context: Context
    weights: Sequence[str]
    base: str
    keys: Sequence[str]
    tables: Sequence[str]

    def __call__(self, wanted: Wanted) -> Scanned | None:
        partial, aggregates = Named(self.context), {}
        for name, own in wanted.plain.items():
            if own.merge is None:
                return None
            aggregates[name] = own.merge.format(partial.name("part", own.sql))
        index = {weight: position for position, weight in enumerate(self.weights)}
        for name, (term, weights) in wanted.weighted.items():
            if term.varies or weights.columns[0] not in index:
                return None
            part = partial.name("part", f"sum({term.sql} * CAST({self.base} AS DOUBLE))")
            sums = ", ".join(f"sum({part} * __f{index[weight]})" for weight in weights.columns)
            aggregates[name] = f"CAST([{sums}] AS DOUBLE[])"
        by = [*wanted.keys, *self.keys]
        items = select_list({name: name for name in by} | partial.columns)
        units = f"SELECT\n    {items}\n  FROM {wanted.rows} GROUP BY {', '.join(by)}"
        return Scanned(with_factors(units, self.keys, self.tables, len(self.weights)), aggregates)
