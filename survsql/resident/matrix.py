"""A survey's weights as one matrix of the narrowest exact type, with a row for each `rowid`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from survsql.compiler.catalog import Relation
from survsql.compiler.evaluate.column_stats import magnitude
from survsql.errors import Declined
from survsql.kernels.jit import LANES
from survsql.quoting import identifier, text
from survsql.resident.loops import in_threads
from survsql.store.catalog import LiveCatalog
from survsql.store.engine import Connection, one_row

_BATCH_NUMBERS = 4_000_000


@dataclass(frozen=True)
class Matrix:
    """After the weights comes the size of the row's most negative one. A vector may be read past the last row's end."""

    values: NDArray[Any]
    scale: float  # the values are the weights times this
    weighs_every_row: bool  # no full-sample weight is 0

    @property
    def weights(self) -> int:
        return int(self.values.shape[1]) - 1

    def at(self, rows: NDArray[Any], positions: Sequence[int]) -> NDArray[np.float64]:
        """Positions by rows."""
        if rows.max() >= len(self.values):
            raise Declined
        is_all = list(positions) == list(range(self.weights))
        found = self.values.take(rows, 0)[:, slice(self.weights) if is_all else positions].astype(float)
        return found.T if self.scale == 1 else np.divide(found, self.scale, out=found).T


def read_matrix(connection: Connection, survey: Relation, budget: int, threads: int) -> Matrix:
    assert survey.design is not None
    table, names = identifier(survey.database, survey.schema, survey.name), list(map(identifier, survey.design.columns))
    # An update may be in the log a moment before it can be seen.
    updated = f"SELECT bool_or(has_updates AND list_contains($1, column_name)) FROM pragma_storage_info({text(table)})"
    (rows,) = one_row(connection, f"SELECT max(rowid) + 1 FROM {table}")
    size = (rows or 0) * (len(names) + 1)
    if not rows or size * 2 > budget or one_row(connection, updated, [list(survey.design.columns)])[0]:
        raise Declined
    if survey.design.has_factors:  # the terms hold the full-sample weight
        names[0] = "CAST(1 AS TINYINT)"
    for form in _forms(connection, table, names):
        if size * np.dtype(form.element).itemsize <= budget:
            items = ", ".join(f"CAST({name} AS {form.read_as})" for name in names)
            query = connection.sql(f"SELECT rowid, {items} FROM {table} WHERE rowid < {rows}")
            with suppress(Declined), query.to_arrow_reader(max(_BATCH_NUMBERS // len(names), 2048)) as batches:
                values = np.zeros(size + LANES, form.element)[:size].reshape(rows, -1)
                has_zero = _fill(values, batches, form, threads)
                return Matrix(values, form.scale, not (has_zero or survey.design.has_factors))
    raise Declined


class _Form(NamedTuple):
    read_as: str
    element: Any
    scale: float = 1


def _forms(connection: Connection, table: str, names: list[str]) -> Iterator[_Form]:
    """To try in turn. Published weights have few decimals, and so are small whole numbers once those are moved."""
    types = set(map(str, connection.sql(f"SELECT {', '.join(names)} FROM {table}").types))
    if types - {"TINYINT"} == {"FLOAT"}:
        yield _Form("FLOAT", np.float32)
    is_whole = all(name.endswith(("INT", "INTEGER")) for name in types)
    listed = ", ".join(names if is_whole else (f"CAST({name} AS DOUBLE)" for name in names))
    found = LiveCatalog(connection).statistics(table, [f"[{listed}]"])
    largest = magnitude(found[0].get("child_stats") or {}) if found else math.inf
    for name, element in (("SMALLINT", np.int16), ("INTEGER", np.int32)):
        if (room := np.iinfo(element).max / max(largest, 1)) >= 1:
            yield _Form(name, element) if is_whole else _Form("DOUBLE", element, 10.0 ** math.floor(math.log10(room)))
    yield _Form("DOUBLE", np.float64)


def _fill(values: NDArray[Any], batches: Any, form: _Form, threads: int) -> bool:
    """Returns whether a full-sample weight is 0. Declined if the form would change a weight."""
    is_rounded, unweighted = form.read_as == "DOUBLE" and form.element is not np.float64, []

    def place(batch: Any, thread: int) -> None:
        at, *columns = ((own.fill_null(0) if own.null_count else own).to_numpy() for own in batch.columns)
        whole = np.stack(columns)
        unweighted.extend(at[whole[0] == 0][:1])
        # Short runs stay in the processor's cache while they are turned.
        for start in range(0, len(at), 1024):
            rows, block = at[start : start + 1024], whole[:, start : start + 1024]
            if is_rounded:
                with np.errstate(invalid="ignore"):
                    rounded = np.rint(block * form.scale).astype(form.element)
                if (rounded / form.scale != block).any():
                    raise Declined
                block = rounded
            values[rows, :-1], values[rows, -1] = block.T, -block.min(0).clip(None, 0)

    in_threads(place, batches, threads)
    return bool(unweighted)
