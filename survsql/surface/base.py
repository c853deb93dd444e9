"""What every method of a `Survey` starts from."""

from survsql.compiler.catalog import Relation
from survsql.compiler.population.tables import is_hidden
from survsql.design import Design
from survsql.errors import SurveyError
from survsql.execution import Executor
from survsql.publish.designs import describe_design, describe_imputation
from survsql.publish.notebooks import as_html
from survsql.quoting import identifier
from survsql.store.engine import Connection, reported


class SurveyBase:
    def __init__(self, executor: Executor, name: str) -> None:
        self._executor = executor
        self.name = name

    def __repr__(self) -> str:
        return f"<Survey {self.name}>"

    def _repr_html_(self) -> str | None:
        import pandas

        try:
            survey, design = self._relation(), self.design
            with reported():
                rows = self._connection.sql(f"FROM {identifier(survey.database, survey.schema, survey.name)}")
        except SurveyError:  # closed or dropped, so the notebook shows the name alone
            return None
        columns = zip(rows.columns, map(str, rows.types), strict=True)
        variables = [(name, kind) for name, kind in columns if not is_hidden(name, design)]
        lines = [f"Survey {self.name}", describe_design(design), describe_imputation(design)]
        return as_html(filter(None, lines), {"": pandas.DataFrame(variables, columns=["variable", "type"])})

    @property
    def design(self) -> Design:
        """The stored design: weight columns, method, variance coefficients, degrees of freedom and confidence level.

        Returns:
            A frozen record, with `weight`, `method`, `df` and `level`, and `replicates` if the survey has them.

        >>> from survsql.demo import demo_database
        >>> people = demo_database().survey("people")
        >>> people.design.method, people.design.level, len(people.design.replicates)
        ('fay', 0.95, 64)
        """
        design = self._relation().design
        assert design is not None
        return design

    @property
    def _connection(self) -> Connection:
        return self._executor.connection

    def _relation(self) -> Relation:
        with reported():
            return self._executor.find_survey(self.name)
