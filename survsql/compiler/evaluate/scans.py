"""What a SELECT asks to have summed, as records, and the scans that turn those records into SQL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

# After a re-estimated subquery's list in a term, this stands for the position of the weight in use.
AT_WEIGHT = "[\0]"


class Term(NamedTuple):
    """A row's value, as SQL over the columns of the first step."""

    sql: str
    varies: bool = False  # it reads a re-estimated subquery, and so differs between weights

    def at(self, index: int) -> str:
        return self.sql.replace(AT_WEIGHT, f"[{index + 1}]") if self.varies else self.sql


@dataclass(frozen=True)
class WeightColumns:
    """A survey's weight at each position of a list of values, as columns of the first step."""

    columns: tuple[str, ...]
    factors: bool  # every column but the full sample's multiplies the full sample's
    small_integers: bool
    never_zero: bool = False  # in the full sample

    def counted(self, condition: str) -> str:
        """The condition for a row that counts in n. One of weight 0 is still summed, as a replicate may weight it."""
        if self.never_zero:
            return condition if condition == "true" else f"({condition})"
        return f"{self.columns[0]} <> 0" + ("" if condition == "true" else f" AND ({condition})")

    def weights(self) -> list[str]:
        full = self.columns[0]
        return [f"CAST({full} AS DOUBLE) * {w}" if self.factors and w != full else w for w in self.columns]


class Tally(NamedTuple):
    """An unweighted aggregate in parts, for a scan that computes it outside SQL."""

    kind: str  # count, min or max
    indicator: str = "1"  # for the rows that count
    value: str | None = None  # a DOUBLE that is never NULL


@dataclass(frozen=True)
class Plain:
    """An unweighted aggregate."""

    sql: str
    merge: str | None = None  # the aggregate that gives the same from its results on parts of a group, put in {}
    tally: Tally | None = field(default=None, compare=False)


MERGE_COUNTS = "CAST(coalesce(sum({}), 0) AS BIGINT)"


class Weighted(NamedTuple):
    """The list of a term's sums under each weight. With factors, the term has the full-sample weight in it already."""

    term: Term
    weights: WeightColumns


@dataclass(frozen=True)
class Wanted:
    """The sums for each group, by the columns that will hold them."""

    rows: str  # the step with the keys, terms and weights
    keys: Sequence[str]
    plain: Mapping[str, Plain]
    weighted: Mapping[str, Weighted]
    sets: Sequence[tuple[int, ...]] = ()  # each grouping set's keys, by their places
    before: Sequence[str] = ()  # the CTEs up to `rows`
    terms: Mapping[str, str] = field(default_factory=dict)  # the SQL that the terms' columns stand for


class Scanned(NamedTuple):
    source: str  # has the keys
    aggregates: dict[str, str]  # over it, for each column that was wanted
    # Given if the source has a row for each group already: the place of its grouping set, from 1. The aggregates are
    # then plain values, and those that are left out are found from the rows.
    grouping_set: str | None = None


class Scan(Protocol):
    def __call__(self, wanted: Wanted) -> Scanned | None:
        """None if this scan cannot give all of these sums."""


def stored_weights(wanted: Wanted) -> Scanned:
    """The scan that always works: one sum over the rows for each term and weight."""
    plain = {name: own.sql for name, own in wanted.plain.items()}
    return Scanned(wanted.rows, plain | {name: _listed(*own) for name, own in wanted.weighted.items()})


def _listed(term: Term, weights: WeightColumns) -> str:
    products = []
    for index, weight in enumerate(weights.columns):
        skipped = weights.factors and weight == weights.columns[0]
        parts = [part for part in (term.at(index), "1" if skipped else weight) if part != "1"]
        products.append(f"sum({' * '.join(parts)})")
    return f"CAST([{', '.join(products)}] AS DOUBLE[])"
