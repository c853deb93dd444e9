"""Built designs beside stored wide weights, and raking beside svy. Exits with an error if answers differ."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import data
import numpy as np
from harness import Measured, apart, connect, measure, unseen

import survsql

MEAN = "SELECT st, estimate(avg(pincp)) AS m, se(m) FROM {} GROUP BY st ORDER BY st"
JACKKNIFE_PSUS = 2000


def prepare(path: Path, rows: int) -> dict[str, float]:
    """The benchmark's rows, dealt into strata of two PSUs that cut across states. Gives the seconds to build."""
    data.build(path, rows)
    seconds = {}
    with connect(path) as db:
        db.sql("CREATE VIEW sample AS SELECT st, cell, agep, pincp, pwgtp FROM acs")
        designs = {"built": (data.REPLICATES - 1, "fay", 0.5), "jackknife": (JACKKNIFE_PSUS // 2, "jkn", None)}
        for name, (strata, method, fay) in designs.items():
            start = time.perf_counter()
            db.build_survey(
                name, "sample", weight="pwgtp", strata=f"cell // 2 % {strata}", psu="cell % 2", method=method, fay=fay
            )
            seconds[name] = time.perf_counter() - start
        for name, kind in (("doubles", "DOUBLE"), ("integers", "INTEGER")):
            # Doubled, the weights are whole numbers, and a mean is unchanged.
            weights = f"(2 * COLUMNS('^(pwgtp|repwt)'))::{kind}"
            db.sql(f"CREATE TABLE {name} AS SELECT st, agep, pincp, {weights} FROM built")
            db.add_survey(name, name, weight="pwgtp", replicates="repwt", method="fay", fay=0.5)
    return seconds


def mean_by_state(path: Path, survey: str, repeats: int) -> Measured:
    with connect(path) as db:
        queries = unseen(MEAN.format(survey))
        return measure(lambda: np.array(db.sql(next(queries)).fetchall()), repeats)


def jackknife_in_numpy(path: Path) -> Any:
    with connect(path) as db:
        found = db.sql(
            f"SELECT st - 1, cell % {JACKKNIFE_PSUS}, sum(pwgtp * pincp::DOUBLE), sum(pwgtp)::DOUBLE FROM acs "
            "WHERE pincp IS NOT NULL GROUP BY ALL"
        ).df()
    state, psu = (found.iloc[:, index].to_numpy(int) for index in (0, 1))
    sums = np.zeros((2, state.max() + 1, JACKKNIFE_PSUS))
    sums[:, state, psu] = found.iloc[:, 2:].to_numpy().T
    full = sums.sum(axis=2, keepdims=True)
    replicates = full - sums + sums[:, :, np.arange(JACKKNIFE_PSUS) ^ 1]
    mean = full[0] / full[1]
    errors = np.sqrt(((replicates[0] / replicates[1] - mean) ** 2).sum(axis=1) / 2)
    return np.column_stack([np.arange(len(mean)) + 1, mean[:, 0], errors])


def margins(db: survsql.Database) -> dict[str, dict[int, float]]:
    """The sample's own totals, moved by up to 10%."""
    random, found = np.random.default_rng(0), {}
    for name in ("st", "agep"):
        values, totals = zip(
            *db.sql(f"SELECT {name}, sum(pwgtp) FROM acs GROUP BY 1 ORDER BY 1").fetchall(), strict=True
        )
        moved = np.array(totals, dtype=float) * random.uniform(0.9, 1.1, len(totals))
        found[name] = dict(zip(values, (moved * sum(totals) / moved.sum()).tolist(), strict=True))
    return found


def rake_with_survsql(path: Path, survey: str) -> Measured:
    with connect(path) as db:
        controls = margins(db)
        measured = measure(lambda: db.survey(survey).rake("raked", controls, tolerance=1e-8, replace=True).name, 0)
        return measured._replace(answer=np.array(db.sql(MEAN.format("raked")).fetchall()))


def rake_with_svy(path: Path) -> Measured:
    import svy

    with connect(path) as db:
        controls, frame = margins(db), db.sql("FROM doubles").pl()
    replicates = svy.BrrWgts(prefix="repwt", n_reps=data.REPLICATES, fay_coef=0.5)
    sample = svy.Sample(frame, svy.Design(wgt="pwgtp", rep_wgts=replicates))
    measured = measure(lambda: sample.weighting.rake(controls=controls, tol=1e-8), 0)
    options = {"method": "replication", "variance_center": "estimate", "drop_nulls": True}
    result = measured.answer.estimation.mean("pincp", by="st", **options).to_polars()
    return measured._replace(answer=result.select("st", "est", "se").cast(float).sort("st").to_numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_400_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print(f"{options.rows:,} rows\n\n| Work | Seconds | GB | Beside | Seconds | GB | Times as fast |\n|" + " --- |" * 7)

    def show(work: str, ours: Measured, beside: str = "", theirs: Measured | None = None) -> None:
        other = (
            f"{theirs.seconds:.2f} | {theirs.gigabytes:.1f} | {theirs.seconds / ours.seconds:.1f}" if theirs else "| |"
        )
        print(f"| {work} | {ours.seconds:.2f} | {ours.gigabytes:.1f} | {beside} | {other} |", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "acs.duckdb")
        seconds = apart(prepare, path, options.rows)
        built = apart(mean_by_state, path, "built", options.repeats)
        for kind in ("doubles", "integers"):
            wide = apart(mean_by_state, path, kind, options.repeats)
            np.testing.assert_allclose(built.answer, wide.answer, rtol=1e-8)
            show("Mean by state, built, 80 replicates", built, f"the same weights, stored as {kind}", wide)
        jackknife = apart(mean_by_state, path, "jackknife", 1)
        np.testing.assert_allclose(jackknife.answer, jackknife_in_numpy(path), rtol=1e-8)
        show(f"Mean by state, built, {JACKKNIFE_PSUS:,} replicates", jackknife)
        theirs = apart(rake_with_svy, path)
        for survey, kind in (("built", "built"), ("integers", "stored")):
            ours = apart(rake_with_survsql, path, survey)
            np.testing.assert_allclose(ours.answer, theirs.answer, rtol=1e-5)
            show(f"Rake 80 {kind} replicates to state and age, and save", ours, "svy, which saves nothing", theirs)
    print(f"\nBuilding took {seconds['built']:.1f} s for 80 replicates, {seconds['jackknife']:.1f} s for 2,000.")


if __name__ == "__main__":
    main()
