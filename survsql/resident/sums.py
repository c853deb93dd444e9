"""Each group's weighted sums, counts and extremes, from a stream of rows."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from survsql.compiler.context import Handover, Tallied
from survsql.errors import Declined
from survsql.kernels.jit import Array, Code, Number, kernel
from survsql.resident.loops import add_rows, in_threads, ones, zeros
from survsql.resident.matrix import Matrix
from survsql.resident.numbering import Numbering
from survsql.resident.results import one_list, structs

# Past this the sums are left to DuckDB, which can spill them to disk.
_MOST_BYTES = 1_000_000_000


def group_sums(matrix: Matrix, batches: Any, handover: Handover, threads: int) -> Any:
    keys, width, terms = slice(1, 1 + handover.keys), matrix.values.shape[1], len(handover.terms)
    numbering, passes = Numbering(batches.schema.types[keys]), _passes(handover.tallies)
    order = list(dict.fromkeys(passes.values()))
    totals = [_Totals(terms, width, len(order)) for _ in range(threads)]

    def check(groups: int) -> None:
        if groups * terms * width * 8 > _MOST_BYTES:
            raise Declined

    def numbered() -> Iterator[tuple[Any, Any, int]]:
        for batch in (batch for batch in batches if batch.num_rows):
            groups = numbering.numbers(batch.columns[keys], batch.num_rows)
            check(len(numbering) * threads)
            yield batch, groups, len(numbering)

    def add(item: tuple[Any, Any, int], thread: int) -> None:
        batch, groups, count = item
        own = totals[thread].with_room(count)

        def column(at: int | None) -> Any:
            return ones(len(groups)) if at is None else batch.column(at).to_numpy()  # which refuses a NULL

        add_rows(matrix.values, batch.column(0).to_numpy(), groups, list(map(column, handover.terms)), own.sums)
        for at, (condition, value) in enumerate(order):
            _tally(groups, column(condition), column(value), own.counts[at], own.least[at], own.most[at], len(groups))

    in_threads(add, numbered(), threads)
    whole = totals.pop().with_room(len(numbering))
    while totals:
        whole.include(totals.pop(), None)
    parts: list[Any] = []
    for place, kept in enumerate(handover.sets, 1):
        groups, own = numbering, whole
        if len(set(kept)) < handover.keys:
            groups, numbers = numbering.rolled_up(kept)
            own = _Totals(terms, width, len(order)).with_room(len(groups))
            own.include(whole, numbers)
        check(sum(map(len, parts)) + len(groups))
        tallies = [own.tally(asked.kind, order.index(passes[asked]), len(groups)) for asked in handover.tallies]
        parts.append(structs(groups, place, tallies, own.sums[: len(groups), :, : matrix.weights] / matrix.scale, None))
    return one_list(parts)


def _passes(tallies: Sequence[Tallied]) -> dict[Tallied, tuple[int | None, int | None]]:
    """One pass counts the rows of a condition, and finds both ends of a value."""
    values = {own.condition: own.value for own in tallies if own.kind != "count"}
    return {own: (own.condition, values.get(own.condition) if own.kind == "count" else own.value) for own in tallies}


class _Totals:
    def __init__(self, terms: int, width: int, passes: int) -> None:
        self._shape = terms, width, passes
        self._start(0)

    def _start(self, groups: int) -> None:
        terms, width, passes = self._shape
        self.sums, self.counts = zeros(groups, terms, width), np.zeros((passes, groups), np.int64)
        self.least, self.most = (np.full((passes, groups), end) for end in (np.nan, -np.inf))

    def with_room(self, groups: int) -> "_Totals":
        if groups > len(self.sums):
            old = copy.copy(self)
            self._start(groups + len(old.sums) // 2)
            self.include(old, None)
        return self

    def include(self, other: "_Totals", numbers: Any) -> None:
        """Add another's groups to those of these numbers, or to the same groups."""
        count = min(len(self.sums), len(other.sums)) if numbers is None else len(numbers)
        merges = (np.add, np.add, np.fmin, np.maximum)
        for merge, own, more in zip(merges, self._by_group(), other._by_group(), strict=True) if count else ():
            with np.errstate(all="ignore"):
                if numbers is None:
                    merge(own[:count], more[:count], out=own[:count])
                else:
                    merge.at(own, numbers, more[:count])

    def tally(self, kind: str, at: int, groups: int) -> Any:
        counts = self.counts[at, :groups]
        if kind == "count":
            return pa.array(counts.astype(float))
        return pa.array((self.least if kind == "min" else self.most)[at, :groups], mask=counts == 0)

    def _by_group(self) -> tuple[Any, ...]:
        return self.sums, self.counts.T, self.least.T, self.most.T


@kernel
def _tally(
    code: Code, groups: Array, conditions: Array, values: Array, counts: Array, least: Array, most: Array, rows: Number
) -> None:
    """As in DuckDB, NaN is larger than any number."""
    for i in code.range(rows):
        with code.when(conditions[i] > 0):
            group, value = groups[i], values[i]
            counts[group] = counts[group] + 1
            low, high = least[group], most[group]
            with code.when(~((value >= low) & (value <= high))):
                least[group] = (value.equals(value) & ~(low <= value)).choose(value, low)
                most[group] = (high.equals(high) & ~(value <= high)).choose(value, high)
