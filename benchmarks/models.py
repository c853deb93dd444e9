"""Regressions in survsql beside svy, on one generated file. Exits with an error if their answers differ."""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import data
import numpy as np
from estimates import WARM_UPS
from harness import Measured, apart, connect, measure

# Variables made from the generated ones, so that the outcomes depend on the predictors.
SIGNAL = "agep / 50 + ln(exact_income) / 2 - st_shuffled / 60 - 5.5"
UNIFORM = "(hash(hash(cell, agep, pwgtp), 'outcome') / 2 ^ 64)"
VARIABLES = f"""
    agep AS age, ln(exact_income) AS log_income, st_shuffled AS score, cell % 2 AS flag, cell % 5 AS grade,
    agep // 5 AS band, st_shuffled // 6 AS region,
    {SIGNAL} + 4 * {UNIFORM} AS amount, ({UNIFORM} < 1 / (1 + exp(-({SIGNAL}))))::INTEGER AS event
"""


class Workload(NamedTuple):
    label: str
    family: str
    y: str
    x: tuple[str, ...]


LINEAR = Workload("Linear model, 4 predictors", "gaussian", "amount", ("age", "log_income", "score", "flag"))
LOGISTIC = Workload("Logistic model, 4 predictors", "binomial", "event", LINEAR.x)
# Rows that agree on every variable are merged before the fit. In the two above, no rows agree.
DISCRETE = Workload("Logistic model, 4 discrete predictors", "binomial", "event", ("band", "region", "flag", "grade"))
# Both sides warm up on the rows with less log income than this, since svy takes a minute over them all.
FEW = 8.02
WORKLOADS = [LINEAR, LOGISTIC, DISCRETE]


def prepare(path: Path) -> None:
    """Add the survey `models` to a file from `data.build`."""
    with connect(path) as db:
        db.sql(f"CREATE OR REPLACE TABLE models AS SELECT {VARIABLES}, COLUMNS('^pwgtp') FROM acs")
        # svy centres a model's variance on the mean of the replicates.
        design = {"weight": "pwgtp", "replicates": "pwgtp", "method": "sdr", "center": "mean"}
        db.add_survey("models", "models", replace=True, **design)


def with_survsql(path: Path, workload: Workload, repeats: int, is_warm: bool = True) -> Measured:
    formula = f"{workload.y} ~ {' + '.join(workload.x)}"
    with connect(path, read_only=True) as db:
        survey = db.survey("models")
        for _ in range(WARM_UPS if is_warm else 0):
            survey.regress(formula, workload.family, where=f"log_income < {FEW}")
        return measure(lambda: _rows(survey.regress(formula, workload.family).coefficients), repeats)


def with_svy(path: Path, workload: Workload, repeats: int) -> Measured:
    import svy

    with connect(path, read_only=True) as db:
        columns = ", ".join(dict.fromkeys([workload.y, *workload.x, "log_income"]))
        frame = db.sql(f"SELECT {columns}, COLUMNS('^pwgtp') FROM models").pl()
    design = svy.Design(wgt="pwgtp", rep_wgts=svy.SdrWgts(prefix="pwgtp", n_reps=data.REPLICATES))

    def work(sample: Any) -> Any:
        model = sample.glm.fit(workload.y, x=list(workload.x), family=workload.family, method="replication")
        return _rows({"estimate": [own.est for own in model.coefs], "se": [own.se for own in model.coefs]})

    for _ in range(WARM_UPS):
        work(svy.Sample(frame.filter(frame["log_income"] < FEW), design))
    sample = svy.Sample(frame, design)
    return measure(lambda: work(sample), repeats)


def check(ours: Measured, theirs: Measured) -> None:
    np.testing.assert_allclose(ours.answer, theirs.answer, rtol=1e-6)


def _rows(table: Any) -> Any:
    return np.column_stack([np.arange(len(table["se"])), table["estimate"], table["se"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_400_000)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--discrete", action="store_true", help="Add a logistic model whose rows can be merged.")
    options = parser.parse_args()
    print(f"{options.rows:,} rows, {data.REPLICATES} replicates\n")
    print("| Work | survsql s | svy s | Times as fast | survsql GB | svy GB |\n|" + " --- |" * 6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "acs.duckdb")
        apart(data.build, path, options.rows)
        apart(prepare, path)
        for workload in WORKLOADS if options.discrete else [LINEAR, LOGISTIC]:
            ours, theirs = (apart(tool, path, workload, options.repeats) for tool in (with_survsql, with_svy))
            check(ours, theirs)
            times = f"{ours.seconds:.2f} | {theirs.seconds:.2f} | {theirs.seconds / ours.seconds:.1f}"
            print(f"| {workload.label} | {times} | {ours.gigabytes:.1f} | {theirs.gigabytes:.1f} |", flush=True)
    print("\nCoefficients and standard errors agree to 1e-6.")


if __name__ == "__main__":
    main()
