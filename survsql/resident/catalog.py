"""The compiler's view of a database whose weights may be in memory."""

from collections.abc import Mapping

from survsql.compiler.catalog import Relation
from survsql.resident.internals import collation
from survsql.resident.keeping import ResidentWeights
from survsql.store.catalog import LiveCatalog, Lookups
from survsql.store.engine import Connection


class ResidentCatalog(LiveCatalog):
    def __init__(
        self,
        connection: Connection,
        parameters: Mapping[str, object],
        lookups: Lookups,
        weights: ResidentWeights | None,
    ) -> None:
        super().__init__(connection, parameters, lookups)
        self._weights = weights
        self.resident: dict[Relation, bool] = {}  # what the compiler was told

    def is_resident(self, survey: Relation) -> bool:
        if self._weights and survey not in self.resident:
            self.resident[survey] = self._weights.matrix(survey) is not None
        return self.resident.get(survey, False)

    def weighs_every_row(self, survey: Relation) -> bool:
        matrix = self._weights and self._weights.matrix(survey, again=True)
        return bool(matrix and matrix.weighs_every_row)

    def key_types(self, query: str) -> list[str]:
        default = bool(self._weights and self._weights.sight.collation)
        types = self._ask("types", query, lambda own: own.types)
        return [
            f"{own} COLLATE" if str(own) == "VARCHAR" and (default or collation(own)) else str(own) for own in types
        ]
