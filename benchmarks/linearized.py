"""Linearized errors beside svy: each row a PSU, and clusters; then ten times the rows."""

import argparse
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from harness import Measured, apart, connect, heading, line, measure, unseen

STRATA, PSUS = 2000, 18_000
DESIGNS = {"each_row": None, "clustered": "psu"}
# Each has its statistic, its variable and its key. No variable is ever NULL, which favours svy.
WORKLOADS = {
    "Mean": ("mean", "income", None),
    "Mean by 51": ("mean", "income", "st"),
    "Mean by 500": ("mean", "income", "occupation"),
    "24 shares by 51": ("prop", "schooling", "st"),
    "Median by 51": ("median", "income", "st"),
    "Logistic model": ("model", "insured", None),
}
PREDICTORS = ["age", "hours"]


def build(path: Path, rows: int) -> None:
    """Strata lie within states, as in BRFSS; occupations cut across them."""

    def draw(salt: str, values: int) -> str:
        return f"(hash(hash(hash(i), '{salt}')) % {values})::INTEGER"

    with connect(path) as db:
        db.sql(f"""
            CREATE TEMP TABLE rows AS
            SELECT (i * {PSUS} // {rows})::INTEGER AS psu, psu // {PSUS // STRATA} AS stratum,
                   stratum * 51 // {STRATA} AS st, {draw("occupation", 500)} AS occupation,
                   {draw("schooling", 24)} AS schooling, {draw("age", 9500)} / 100 AS age, {draw("hours", 60)} AS hours,
                   exp(8 + 4.5 * hash(hash(i), 'income') / 2 ^ 64) AS income,
                   ({draw("insured", 150)} < age + 20)::INTEGER AS insured, 10e0 + {draw("weight", 180)} AS w
            FROM range({rows}) AS t(i)
        """)
        for name, psu in DESIGNS.items():
            db.add_survey(name, "rows", weight="w", strata="stratum", psu=psu)


def with_survsql(path: Path, design: str, workload: str, repeats: int) -> Measured:
    kind, x, by = WORKLOADS[workload]
    keys = ", ".join([*filter(None, [by]), *([x] if kind == "prop" else [])])
    value = f"count(*) / sum(count(*)) OVER (PARTITION BY {by})" if kind == "prop" else f"{kind}({x})"
    query = f"SELECT estimate({value}) AS e, se(e) FROM {design}" + (keys and f" GROUP BY {keys} ORDER BY {keys}")
    with connect(path, read_only=True) as db:
        db.sql(f"SELECT se(avg(age)) FROM {design}").df()
        if kind != "model":
            queries = unseen(query)
            return measure(lambda: db.sql(next(queries)).df().to_numpy(), repeats)
        survey, formula = db.survey(design), f"{x} ~ {' + '.join(PREDICTORS)}"
        return measure(lambda: survey.regress(formula, "binomial").coefficients[["estimate", "se"]].to_numpy(), repeats)


def with_svy(path: Path, design: str, workload: str, repeats: int) -> Measured:
    import svy

    warnings.simplefilter("ignore")
    kind, x, by = WORKLOADS[workload]
    with connect(path, read_only=True) as db:
        frame = db.sql(f"FROM {design}").pl()
    sample = svy.Sample(frame, svy.Design(wgt="w", stratum="stratum", psu=DESIGNS[design]))
    sample.estimation.mean("age").to_polars()
    keys = [*filter(None, [by]), *([x] if kind == "prop" else [])]

    def work() -> Any:
        if kind == "model":
            return np.array([[own.est, own.se] for own in sample.glm.fit(x, x=PREDICTORS, family="binomial").coefs])
        result = getattr(sample.estimation, kind)(x, by=by).to_polars()
        return result.select(*keys, "est", "se").cast(float).sort(keys or "est").to_numpy()[:, -2:]

    return measure(work, repeats)


def beside_svy(path: Path, design: str, workloads: list[str]) -> None:
    heading(design, "Work", "survsql s", "svy s", "Times as fast", "Largest gap in estimate, se")
    ratios = []
    for workload in workloads:
        # Each side first takes another variable's mean. Over many groups svy then takes too long to repeat.
        repeats = 0 if workload in ("Mean by 500", "24 shares by 51") else 3
        ours, theirs = (apart(tool, path, design, workload, repeats) for tool in (with_survsql, with_svy))
        gaps = np.abs(ours.answer / theirs.answer - 1).max(0)
        ratios.append(theirs.seconds / ours.seconds)
        line(workload, f"{ours.seconds:.3f}", f"{theirs.seconds:.3f}", ratios[-1], f"{gaps[0]:.0e}, {gaps[1]:.0e}")
    line("Geometric mean", "", "", statistics.geometric_mean(ratios), "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=450_000)
    parser.add_argument("--only", choices=[*DESIGNS, "growth"])
    parser.add_argument("--work", action="append", choices=WORKLOADS)
    options = parser.parse_args()
    workloads = options.work or list(WORKLOADS)
    with tempfile.TemporaryDirectory() as folder:
        path, large = Path(folder, "small.duckdb"), Path(folder, "large.duckdb")
        apart(build, path, options.rows)
        for design in DESIGNS:
            if options.only in (None, design):
                beside_svy(path, design, workloads)
        if options.only in (None, "growth"):
            apart(build, large, 10 * options.rows)
            heading("Ten times the rows, each a PSU", "Work", "Seconds", "Times the smaller", "GB")
            for workload in workloads:
                small, big = (apart(with_survsql, own, "each_row", workload, 1) for own in (path, large))
                line(workload, big.seconds, big.seconds / small.seconds, big.gigabytes)


if __name__ == "__main__":
    main()
