"""The table function regress(...). Each call is fitted first, and its coefficients take its place as VALUES."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from survsql.compiler.syntax.dialect import tokenize
from survsql.compiler.syntax.statements import number_parameters, open_envelope, parameter_names
from survsql.errors import SurveyError, listing
from survsql.execution import Parameters, values_by_name, values_used
from survsql.models.calls import NAME, arguments, find_calls, mentions
from survsql.models.domain import Domain
from survsql.resident.keeping import ResidentWeights
from survsql.store.engine import Connection, one_row, reported
from survsql.store.surveys import find_survey

_ADVICE = f"Run it with db.sql, and keep the coefficients with CREATE TABLE ... AS FROM {NAME}(...)."


class RegressCalls:
    def __init__(self, connection: Connection, resident: ResidentWeights) -> None:
        self.connection, self._resident = connection, resident

    def applies(self, sql: str) -> bool:
        if not mentions(sql):
            return False
        with reported():
            # The user's own function of that name comes first.
            own = one_row(
                self.connection, "SELECT count(*) FROM duckdb_functions() WHERE lower(function_name) = ?", [NAME]
            )
        return not own[0] and bool(find_calls(sql))

    def refusal(self) -> SurveyError:
        return SurveyError(f"{NAME} fits its model in Python, so the query has no plain SQL form. {_ADVICE}")

    def rewritten(self, statement: str, params: Parameters | None) -> tuple[str, Parameters | None]:
        statement, values = number_parameters(statement), values_by_name(params)
        if open_envelope(statement).creates in ("view", "macro") or tokenize(statement)[0].text.lower() == "prepare":
            raise SurveyError(
                f"A view, macro or prepared statement cannot hold {NAME}, which fits its model in Python. {_ADVICE}"
            )
        if (wanted := parameter_names(statement)) != set(values):
            raise SurveyError(f"The query needs values for exactly these parameters: [{listing(sorted(wanted))}].")
        for call in reversed(find_calls(statement)):
            statement = (
                statement[: call.start] + self._fitted(arguments(statement, call), values) + statement[call.end :]
            )
        return statement, values_used(statement, values)

    def _fitted(self, written: Mapping[str, str], values: Mapping[str, Any]) -> str:
        from survsql.models.regression import Regression

        query = f"SELECT {', '.join(written.values())}"
        with reported(f"The arguments of {NAME} must be constants, with where and by as text: ", generated=True):
            row = self.connection.sql(query, params=values_used(query, values)).fetchall()[0]
        given = dict(zip(written, row, strict=True))
        if nulls := [name for name, value in given.items() if value is None]:
            raise SurveyError(f"{nulls[0]} is NULL in {NAME}(...). Give a value, or leave it out.")
        with reported(generated=True):
            survey = find_survey(self.connection, given["survey"])
            domain = Domain(self.connection, survey, given.get("where"), given.get("by"), self._resident)
            level = float(given["level"]) if isinstance(given.get("level"), Decimal) else given.get("level")
            family = given.get("family", "gaussian")
            return Regression(domain, given["formula"], family, level, given.get("ties"))._as_sql()
