"""Regression and tests."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from survsql.design import check_level
from survsql.errors import SurveyError, warn
from survsql.models.domain import Domain
from survsql.quoting import fold
from survsql.store.engine import reported
from survsql.surface.base import SurveyBase
from survsql.surface.estimates import By, Estimates
from survsql.surface.tabulation import Category, Tabulation

if TYPE_CHECKING:
    from pandas import DataFrame

    from survsql.models.curves import SurvivalCurves
    from survsql.models.gvf import VarianceFunction
    from survsql.models.independence import IndependenceTest
    from survsql.models.ranks import RankTest
    from survsql.models.regression import Regression


class Models(SurveyBase):
    def regress(
        self,
        formula: str,
        family: str = "gaussian",
        where: str | None = None,
        by: By = None,
        level: float | None = None,
        *,
        ties: str | None = None,
    ) -> "Regression":
        """Fit a model, with standard errors from the survey's design.

        Args:
            formula: Such as "log(income) ~ age + sex * region", or "Surv(months, died) ~ age + strata(sex)".
            family: "gaussian" (linear), "binomial" (logistic), "probit", "poisson", "ordinal" (proportional odds),
                "multinomial" or "cox".
            where: An SQL condition that chooses the rows.
            by: Keys whose groups are each fitted on their own.
            level: The confidence level, if not the survey's.
            ties: For a Cox model, "efron" (the default) or "breslow".

        Returns:
            The fit, with its `coefficients`, and methods for ratios, tests, contrasts, margins and a plot.

        >>> import pandas, survsql
        >>> rows = pandas.DataFrame({"x": range(60), "g": ["a", "b", "b"] * 20, "y": [1, 0, 1, 1, 0] * 12, "w": 10})
        >>> survey = survsql.connect().add_survey("s", rows, weight="w", method="taylor")
        >>> survey.regress("y ~ x + g", "binomial").coefficients["term"].tolist()
        ['Intercept', 'x', 'g[T.b]']
        """
        from survsql.models.regression import Regression

        with reported(generated=True):
            domain = Domain(self._connection, self._relation(), where, by, self._executor.resident)
            if any("select" in sql.lower() for sql in [where or "", *(sql for _, sql in domain.keys)]):
                # For the compiler's warnings about a subquery that describes the sample.
                table = Tabulation(self._connection, self._relation(), by, where, None, False)
                self._executor.compile(table.estimates("count(*)"))
            return Regression(domain, formula, family, level, ties)

    def survival(
        self,
        time: str,
        event: str,
        by: By = None,
        where: str | None = None,
        level: float | None = None,
        *,
        at: float | Sequence[float] | None = None,
    ) -> "SurvivalCurves":
        """Kaplan-Meier curves, with their standard errors and intervals.

        Args:
            time: How long each row was followed, as a column or an SQL expression.
            event: 1 or true if that ended in the event, and 0 or false if the row was censored.
            by: Keys whose groups each have a curve.
            where: An SQL condition that chooses the rows.
            level: The confidence level, if not the survey's.
            at: The times to estimate. By default those of the events, or 40 even steps if there are more.

        Returns:
            The curves, with a `table` and a `plot()`.

        >>> import pandas, survsql
        >>> rows = pandas.DataFrame({"months": [1, 2, 3, 4], "died": [1, 0, 1, 0], "w": 10})
        >>> survey = survsql.connect().add_survey("s", rows, weight="w", method="taylor")
        >>> survey.survival("months", "died", at=[1, 3]).table["estimate"].round(3).tolist()
        [0.75, 0.375]
        """
        from survsql.models.curves import SurvivalCurves

        with reported(generated=True):
            domain = Domain(self._connection, self._relation(), where, by)
            level = domain.design.level if level is None else check_level(level)
            return SurvivalCurves(self._executor, domain, time=time, event=event, at=at, level=level)

    def ranktest(self, x: str, groups: str, where: str | None = None) -> "RankTest":
        """Test that x has the same distribution in each group: Wilcoxon's test for two, Kruskal and Wallis's for more.

        Args:
            x: A column or an SQL expression that has an order.
            groups: A column or an SQL expression. NULL is not a group.
            where: An SQL condition that chooses the rows.

        Returns:
            The test, with `statistic`, `df`, `p_value`, and each group's mean rank in `table`.

        >>> import pandas, survsql
        >>> rows = pandas.DataFrame({"x": range(60), "g": ["a", "b", "b"] * 20, "y": [1, 0, 1, 1, 0] * 12, "w": 10})
        >>> survey = survsql.connect().add_survey("s", rows, weight="w", method="taylor")
        >>> survey.ranktest("x", "g").table["mean_rank"].round(3).tolist()
        [0.483, 0.508]
        """
        from survsql.models.ranks import RankTest

        with reported(generated=True):
            return RankTest(Domain(self._connection, self._relation(), where, [x, groups]))

    def chisq(self, a: str, b: str, where: str | None = None, *, method: str = "rao-scott") -> "IndependenceTest":
        """Test that two categories are independent in the population.

        Args:
            a: A column or SQL expression.
            b: Another. Rows with a NULL in either are left out.
            where: An SQL condition that chooses a subpopulation, such as "age >= 25". The variance still allows for the
                whole design.
            method: "rao-scott", which corrects Pearson's test for the design; "wald"; or "adjusted-wald".

        Returns:
            The test, with `statistic` (an F), its two `df`, `p_value`, and the `table` of estimated totals.

        >>> from survsql.demo import demo_database
        >>> people = demo_database().survey("people")
        >>> round(people.chisq("sex", "insured").p_value, 2)
        0.84
        """
        from survsql.models.independence import METHODS, MOST_CELLS, IndependenceTest
        from survsql.models.sampling import own_design

        if not isinstance(method, str) or method not in METHODS:
            raise SurveyError(f"method must be one of {', '.join(METHODS)}; got {method!r}.")
        with reported(generated=True):
            domain = Domain(self._connection, self._relation(), where, [a, b])
            (cells,) = domain.summary("count(DISTINCT v0) * count(DISTINCT v1)", *(sql for _, sql in domain.keys))
        if cells > MOST_CELLS:
            raise SurveyError(f"{a} by {b} has {cells:,} cells, and the limit is {MOST_CELLS:,}. Group the values.")
        keys = [Category.of(a), Category.of(b)]
        counts = Estimates(self._executor, self.name).estimate("count(*)", keys, where, replicates=True)
        with reported(generated=True):
            df = own_design(domain.narrowed(*(f"{sql} IS NOT NULL" for _, sql in domain.keys))).df
        return IndependenceTest(counts, dataclasses.replace(domain.design, df=df), method)

    def pairwise(
        self, expr: str, by: By, where: str | None = None, level: float | None = None, *, adjust: str = "holm"
    ) -> "DataFrame":
        """Estimate and test every difference between groups.

        Args:
            expr: An expression over aggregates, such as "median(income)"; or a column, for its mean.
            by: The columns or SQL expressions whose groups are compared. NULL is not a group.
            where: An SQL condition that chooses a subpopulation, such as "age >= 25". The variance still allows for the
                whole design.
            level: The confidence level, such as 0.9. By default it is the survey's.
            adjust: The correction for making many comparisons: "holm", "bonferroni", "fdr" or "none".

        Returns:
            A data frame with a row for each pair: the two groups' keys, the first's estimate less the second's, its
            `se`, `p_value`, `p_adjusted` and interval.

        >>> from survsql.demo import demo_database
        >>> people = demo_database().survey("people")
        >>> people.pairwise("income", "area")[["area_1", "area_2", "estimate", "se"]].round()
          area_1 area_2  estimate      se
        0  rural  urban  -12841.0  1682.0
        """
        from survsql.models import comparisons

        comparisons.check_adjustment(adjust)
        with reported(generated=True):
            domain = Domain(self._connection, self._relation(), None, by)
        if not domain.keys:
            raise SurveyError("pairwise compares groups. Say which with by.")
        estimates = Estimates(self._executor, self.name)
        method = estimates.mean if fold(str(expr)) in domain.columns else estimates.estimate
        found, keys = method(expr, by, where, replicates=True), len(domain.keys)
        found = found[found.iloc[:, :keys].notna().all(axis=1)]
        if found.empty:
            raise SurveyError("There are no groups to compare. Check where and by.")
        level = domain.design.level if level is None else check_level(level)
        compared = comparisons.from_estimates(found, domain.design)
        if domain.design.domain_df or len(domain.design.parts) > 1:
            compared = dataclasses.replace(compared, own_df=found["df"].to_numpy(float))
        result = comparisons.pairwise(found.iloc[:, :keys], compared, adjust, level)
        if lacking := int(result["se"].isna().sum()):
            warn(f"{lacking} of {len(result)} comparisons have no standard error, because a group has no estimate.")
        return result

    def gvf(
        self, totals: "DataFrame | None" = None, *, a: float | None = None, b: float | None = None
    ) -> "VarianceFunction":
        """Fit a generalized variance function, relvariance = a + b / x, or check a published one.

        Args:
            totals: Estimated numbers of people, with the columns `estimate` and `se`, as `total("1", by=...)` gives.
            a: A published a. Give it with b, or give neither to fit them.
            b: A published b.

        Returns:
            The function, with `a` and `b`, `se(total)`, `se_proportion(p, base)`, a `table` of its errors beside the
            direct ones, and `plot()`.

        >>> from survsql.demo import demo_database
        >>> people = demo_database().survey("people")
        >>> fitted = people.gvf(people.total("1", by=["region", "age // 10"]))
        >>> round(float(fitted.se(100_000)))
        11804
        """
        from survsql.models.gvf import VarianceFunction

        return VarianceFunction(totals, a, b)
