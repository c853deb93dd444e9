"""Each group's quantiles under every weight, by the narrowing search that the SQL plan also makes.

Values are cut into buckets, and only a bucket that may hold some replicate's quantile is sorted.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from survsql.compiler.context import Handover
from survsql.compiler.evaluate.distributional.quantiles import ALMOST
from survsql.errors import Declined
from survsql.kernels.jit import LANES, Array, Code, Number, kernel, padded
from survsql.resident.loops import add_rows, in_threads, ones, zeros
from survsql.resident.matrix import Matrix
from survsql.resident.numbering import Numbering
from survsql.resident.results import one_list, structs

Floats = NDArray[np.float64]

_MOST_SUMS = 4_000_000
_MOST_BUCKETS = 128
_ROWS_A_BUCKET = 64
# Plausible values and joins repeat rows, and here they are all held, at 20 bytes each.
_MOST_REPEATED = 15_000_000


def group_quantiles(matrix: Matrix, batches: Any, handover: Handover, threads: int) -> Any:
    """The last column has the values."""
    numbering, parts, count = Numbering(batches.schema.types[1:-1]), [], 0
    for batch in (batch for batch in batches if batch.num_rows):
        rows, *keys, values = batch.columns
        parts.append((rows.to_numpy(), numbering.numbers(keys, len(rows)), values.to_numpy()))
        count += len(rows)
        answers = len(numbering) * len(handover.probabilities) * matrix.values.shape[1]
        if answers > 4 * _MOST_SUMS or count > _MOST_REPEATED + len(matrix.values) or np.isnan(parts[-1][2].max()):
            raise Declined
    groups, probabilities = len(numbering), np.array(handover.probabilities)
    cells = min(_MOST_SUMS // matrix.values.shape[1], count // _ROWS_A_BUCKET)
    buckets = min(_MOST_BUCKETS, 1 + cells // (groups or 1))
    found = zeros(groups, len(probabilities), matrix.values.shape[1]) * np.nan
    if parts:
        _search(matrix, parts, buckets, probabilities, found, threads)
    found = found[:, :, : matrix.weights]
    return one_list([structs(numbering, 1, [], found, np.isnan(found))])


def _search(matrix: Matrix, parts: list[Any], buckets: int, probabilities: Floats, found: Floats, threads: int) -> None:
    sums = _bucket_sums(matrix, parts, len(found), buckets, threads)
    ends = sums.cumsum(1)
    starts, total = ends - sums, ends[:, -1:]
    # A quantile is the first value at which the running weight is above 0 and reaches its target.
    targets = np.where(total > 0, probabilities[:, None] * total * ALMOST, np.nan).clip(np.finfo(float).tiny)
    # Inside a bucket, negative weights let the running weight rise above where it ends, by no more than their size.
    highest, weights = ends + sums[:, :, matrix.weights, None], slice(matrix.weights)
    is_open = np.zeros(sums.shape[:2], bool)
    for target in targets.swapaxes(0, 1)[:, :, None]:
        is_open |= ((starts < target) & (highest >= target))[:, :, weights].any(2)

    chosen = [np.flatnonzero(is_open.ravel().take(cells)) for _, cells, _ in parts]
    rows, cells, values = (
        np.concatenate([part[at][own] for part, own in zip(parts, chosen, strict=True)]) for at in range(3)
    )
    order = values.argsort()
    order = order[(cells[order] // buckets).astype(np.min_scalar_type(len(found))).argsort(kind="stable")]
    rows, cells, values = rows[order], cells[order], values[order]
    is_last = np.append((cells[1:] != cells[:-1]) | (values[1:] != values[:-1]), True).view(np.int8)
    sizes = (len(rows), matrix.values.shape[1], buckets, len(probabilities))
    _walk(matrix.values, rows, cells, values, is_last, starts, targets, found, *sizes)


def _bucket_sums(matrix: Matrix, parts: list[Any], groups: int, buckets: int, threads: int) -> Floats:
    """Groups by buckets by weights. Each row's group becomes its cell among these."""
    step = 1 + sum(len(values) for _, _, values in parts) // (64 * _MOST_BUCKETS)
    sample = np.sort(np.concatenate([values[::step] for _, _, values in parts]))
    cuts = np.full(_MOST_BUCKETS, np.inf)
    cuts[: buckets - 1] = sample[len(sample) * np.arange(1, buckets) // buckets]
    totals = [zeros(groups * buckets, 1, matrix.values.shape[1]) for _ in range(threads)]

    def add(part: Any, thread: int) -> None:
        rows, cells, values = part
        _place(cells, values, cuts, len(rows), buckets)
        add_rows(matrix.values, rows, cells, [ones(len(rows))], totals[thread])

    in_threads(add, parts, threads)
    sums = sum(totals[1:], totals[0]).reshape(groups, buckets, -1)
    sums[:, :, matrix.weights + 1 :] = 0
    return sums


@kernel
def _place(code: Code, cells: Array, values: Array, cuts: Array, rows: Number, buckets: Number) -> None:
    """A binary search with no branches, for how many cuts lie below each value."""
    for i in code.range(rows):
        value, below, step = values[i], i * 0, _MOST_BUCKETS
        while step := step // 2:
            below = below + (cuts[below + (step - 1)] < value).choose(i * 0 + step, 0)
        cells[i] = cells[i] * buckets + below


@kernel
def _walk(
    code: Code,
    matrix: Array,
    rows: Array,
    cells: Array,
    values: Array,
    is_last: Array,  # among the rows of a cell that have one value
    running: Array,  # for each cell, from the weight below it
    targets: Array,
    found: Array,
    count: Number,
    width: Number,
    buckets: Number,
    quantiles: Number,
) -> None:
    stride = padded(width)
    for i in code.range(count):
        own, weights = running + cells[i] * stride, matrix + rows[i] * width
        (matrix + rows[(i + 8 < count).choose(i + 8, i)] * width).prefetch()
        for j in code.range(width, LANES):
            own[j] = own.vector(j) + weights.vector(j)
        with code.when(is_last[i] > 0):
            value, first = values[i].spread(), cells[i] / buckets * quantiles
            for p in code.range(quantiles):
                for j in code.range(width, LANES):
                    at = (first + p) * stride + j
                    so_far = found.vector(at)
                    found[at] = (~so_far.equals(so_far) & (own.vector(j) >= targets.vector(at))).choose(value, so_far)
