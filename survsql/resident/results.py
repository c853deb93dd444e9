"""What goes back to DuckDB from a handover: a struct for each group, in Arrow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from survsql.resident.numbering import Numbering


def structs(numbering: Numbering, place: int, tallies: Sequence[Any], values: NDArray[np.float64], nulls: Any) -> Any:
    """For one grouping set, as `kernels.register.HANDED` gives them. `values` is groups by results by weights."""
    groups = len(numbering)
    results = pa.array(values.ravel(), mask=None if nulls is None else nulls.ravel())
    fields = {
        "grouping_set": pa.array(np.full(groups, place, np.int32)),
        "keys": _by_group(numbering.keys(), pa.large_string(), groups),
        "tallies": _by_group(tallies, pa.float64(), groups),
        "results": _lists(_lists(results, groups * values.shape[1]), groups),
    }
    return pa.StructArray.from_arrays(list(fields.values()), list(fields))


def one_list(parts: Sequence[Any]) -> Any:
    return _lists(pa.concat_arrays(parts) if len(parts) > 1 else parts[0], 1)


def _by_group(columns: Sequence[Any], kind: Any, groups: int) -> Any:
    joined = pa.concat_arrays([pa.array([], kind), *columns])
    places = np.arange(len(joined)).reshape(len(columns), groups).T.ravel()
    return _lists(joined.take(places) if len(columns) > 1 else joined, groups)


def _lists(values: Any, count: int) -> Any:
    """Of one length."""
    return pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32) * (len(values) // (count or 1)), values)
