"""A family's sums over the rows of one imputation, in coordinates that are orthonormal and scaled to be near 1."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from survsql.errors import SurveyError, listing
from survsql.kernels.basis import Basis, dependencies, triangle
from survsql.kernels.distributions import Floats
from survsql.kernels.families.base import Cases, Family, unpack
from survsql.kernels.families.cox import RiskSets
from survsql.kernels.newton import Indices
from survsql.models.formulas.layout import Layout
from survsql.models.stream import Chunk, Stream

# A Cox model's fits are worked on several at a time, while rows times coefficients times fits is under this.
_TOGETHER = 10_000_000
_WORTH_COMPILING = 20_000_000  # rows times weights


class Coordinates:
    """The basis and the family that suit the rows of a stream. Refuses a model that those rows cannot tell."""

    def __init__(self, layout: Layout, stream: Stream) -> None:
        size, levels = len(layout.columns), len(layout.levels)
        shifts: list[Floats] = []

        def summary(chunk: Chunk) -> Floats:
            """The triangle, flattened, and then the sums of the weights and of the outcomes."""
            if not shifts:
                shifts.append(np.median(chunk.x, axis=1) * layout.formula.intercept * (np.arange(size) > 0))
            sizes = np.abs(chunk.weights[0])
            outcomes = np.bincount(chunk.y, sizes, levels) if levels else [np.sum(sizes * chunk.y)]
            return np.append(triangle((chunk.x - shifts[0][:, None]) * np.sqrt(sizes)), [sizes.sum(), *outcomes])

        def merged(*parts: Floats) -> Floats:
            triangles = np.hstack([own[: size**2].reshape(size, -1).T for own in parts])
            return np.append(triangle(triangles), sum(own[size**2 :] for own in parts))

        found = stream.total([0], summary, merged)
        factor, total, outcomes = found[: size**2].reshape(size, -1), found[size**2], found[size**2 + 1 :]
        if total == 0:
            raise SurveyError("No row that is left to fit has a weight. Check where.")
        if not np.isfinite(factor).all():
            raise SurveyError("A weight or a product of terms is not finite. Mend the weights, or rescale the terms.")
        factor /= np.sqrt(total)
        _refuse_collinear(layout, factor, shifts[0])
        _refuse_outcome(layout, outcomes / total)
        self.basis = Basis(shifts[0], factor, np.linalg.inv(factor))
        self.family: Family = layout.kind.likelihood(size, outcomes / total)
        self.family.is_large = (layout.patterns or layout.rows) * len(layout.sampling.weights) > _WORTH_COMPILING
        self.scale = float(total * self.family.scale)
        self.to_coefficients = self.family.to_coefficients(self.basis.to_coefficients)

    def cases(self, chunk: Chunk, setting: int = 0) -> Cases:
        x = chunk.x[setting * self.family.columns : (setting + 1) * self.family.columns]
        return Cases(self.basis.coordinates(x), chunk.y, chunk.offsets[setting], chunk.weights)


class Sums:
    def __init__(self, layout: Layout, stream: Stream, coordinates: Coordinates) -> None:
        self._layout, self._stream, self._coordinates = layout, stream, coordinates
        self._family = coordinates.family

    def total(self, work: Callable[[Cases], Floats], positions: Sequence[int] = (0,)) -> Floats:
        return self._stream.total(positions, lambda chunk: work(self._coordinates.cases(chunk)))

    def at(self, positions: Sequence[int], centre: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        """Scores and information matrices, under the weights at these positions."""
        return self.unpacked(self.total(lambda cases: self._family.sums(cases, centre, shifts), positions))

    def unpacked(self, sums: Floats) -> tuple[Floats, Floats]:
        return unpack(sums / self._coordinates.scale, len(self._layout.names))

    def scores(self, point: Floats) -> Iterator[tuple[Floats, Floats, dict[str, Any]]]:
        """The rows' scores for a weight of 1, their full-sample weights, and their keys."""
        for cases, keys in self._parts():
            yield self._family.scores(cases, point) / self._coordinates.scale, cases.weights[0], keys

    def _parts(self) -> Iterator[tuple[Cases, dict[str, Any]]]:
        return ((self._coordinates.cases(chunk), chunk.keys) for chunk in self._stream.chunks())


class RiskSums(Sums):
    """For a Cox model, which needs all its rows together. They are held with as many weights as there is room for."""

    _held: tuple[list[int], Cases, dict[str, Any]] | None = None

    def at(self, positions: Sequence[int], centre: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        found = np.empty((len(positions), len(centre) * (len(centre) + 3) // 2))
        blocks = np.array(positions) // self._block
        for block in np.unique(blocks):
            fits = np.flatnonzero(blocks == block)
            found[fits] = self._of_block(np.take(positions, fits), centre, None if shifts is None else shifts[fits])
        return self.unpacked(found)

    def _of_block(self, positions: Indices, centre: Floats, shifts: Floats | None) -> Floats:
        held, cases, _ = self._hold(positions[0] // self._block)

        def work(fits: Indices) -> Floats:
            own = cases._replace(weights=cases.weights[np.searchsorted(held, positions[fits])])
            with np.errstate(all="ignore"):
                return self._family.sums(own, centre, None if shifts is None else shifts[fits])

        together = np.clip(_TOGETHER // int(self._layout.rows * len(centre) + 1), 1, 8)
        with ThreadPoolExecutor(self._stream.threads) as pool:
            runs = np.array_split(np.arange(len(positions)), -(-len(positions) // together))
            return np.vstack(list(pool.map(work, runs)))

    @property
    def _block(self) -> int:
        return max(self._stream.room, 8)

    def _parts(self) -> Iterator[tuple[Cases, dict[str, Any]]]:
        yield self._hold(0)[1:]

    def _hold(self, block: int) -> tuple[list[int], Cases, dict[str, Any]]:
        """The rows, with the full-sample weight and those of one block of positions."""
        own = range(len(self._layout.sampling.weights))[block * self._block : (block + 1) * self._block]
        positions = sorted({0, *own})
        if self._held is None or self._held[0] != positions:
            self._held = None
            chunk = self._stream.whole(positions)
            cases, keys, event = self._coordinates.cases(chunk), chunk.keys, chunk.y == 1
            sets = RiskSets(
                z=cases.z,
                time=keys["time"],
                entry=keys.get("entry", np.full(len(event), -np.inf)),
                event=event,
                stratum=keys.get("stratum", np.zeros(len(event), int)),
                tied=(chunk.weights[0] != 0) & (self._layout.kind.ties == "efron"),
            )
            self._held = positions, cases._replace(y=sets), keys
        return self._held


def _refuse_outcome(layout: Layout, means: Floats) -> None:
    label, outcome = layout.formula.outcome.label, layout.kind.outcome
    if outcome == "event" and means[0] == 0:
        raise SurveyError(f"There are no events in {label}, so there is nothing to fit. Check where.")
    if outcome == "category" and not means.all():
        raise SurveyError(
            f"The level {layout.levels[means.argmin()]} of {label} has no weight. Leave its rows out with where."
        )
    if means[0] in {"count": (0,), "share": (0, 1)}.get(outcome, ()):
        raise SurveyError(f"{label} is {means[0]:g} in every row, so there is nothing to fit.")


def _refuse_collinear(layout: Layout, factor: Floats, shift: Floats) -> None:
    found = [
        f"{layout.columns[index]} is a combination of {listing([layout.columns[own] for own in others])}"
        if others
        else f"{layout.columns[index]} is the same in every row that has weight"
        for index, others in dependencies(factor, shift, layout.formula.intercept).items()
    ]
    if found:
        more = f"; and {len(found) - 4} more" if len(found) > 4 else ""
        raise SurveyError(
            f"The model has collinear terms: {'; '.join(found[:4])}{more}. Remove a term, or merge levels."
        )
