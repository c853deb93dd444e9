"""survsql beside svy and R's survey on generated files. Exits with an error if their answers differ."""

import argparse
import importlib.metadata
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import data
import estimates
import models
import numpy as np
from estimates import Workload, in_a_client, timed
from harness import Measured, apart, connect, heading, line, measure, processor

# No variable in the headline is ever NULL, which favours svy: dropping NULLs costs it a copy.
BY_STATE = Workload("Mean income by 51 states", ("exact_income",), "st")
MAIN = [
    Workload("Mean income", ("exact_income",), None),
    BY_STATE,
    Workload("Mean income by 500 occupations", ("exact_income",), "occp"),
    Workload("Means of income, age and hours by state", ("exact_income", "agep", "wkhp"), "st"),
    Workload("Shares of 24 classes by state", ("schl",), "st", "prop"),
    Workload("Median income by state", ("exact_income",), "st", "median"),
]
VARIANTS = [
    Workload("Mean income, DOUBLE weights", ("exact_income",), None, survey="doubles"),
    Workload("Mean income by state, DOUBLE weights", ("exact_income",), "st", survey="doubles"),
    Workload("Mean income by state, rows in no order", ("exact_income",), "st_shuffled"),
]
COMPARED = ("Work", "survsql s", "svy s", "Times as fast", "Repeated s", "First s", "Second s", "survsql GB", "svy GB")
FLOOR = "SELECT sum(COLUMNS('^pwgtp')) FROM acs"


class Benchmark:
    def __init__(self, folder: Path, rows: int, repeats: int) -> None:
        self.folder, self.rows, self.repeats = folder, rows, repeats
        self.path = self._built("acs", rows)

    def main(self) -> None:
        heading("The eight workloads", *COMPARED)
        ratios = [self._compare(workload) for workload in MAIN]
        apart(models.prepare, self.path)
        for model in (models.LINEAR, models.LOGISTIC):
            ours, theirs = apart(models.with_survsql, self.path, model, 0), apart(models.with_svy, self.path, model, 0)
            models.check(ours, theirs)
            first = apart(models.with_survsql, self.path, model, 0, False).seconds
            ratios.append(_report(model.label, ours._replace(warm_ups=(first,)), theirs))
        line("Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}", *[""] * 5)

    def variants(self) -> None:
        heading("Other shapes of data", *COMPARED)
        apart(_add, self.path, "doubles")
        for workload in VARIANTS:
            self._compare(workload)
        rows = self.rows // 50
        label = f"Mean income by state, 1,000 replicates, {rows:,} rows"
        self._compare(BY_STATE._replace(label=label), self._built("wide", rows, 1000))
        cells = Workload("Mean age by 100,000 cells", ("agep",), "cell")
        ours = apart(estimates.with_survsql, self.path, cells, 1)
        # svy runs out of memory on them all.
        _agree(
            ours.answer[ours.answer[:, 0] < 200], apart(estimates.with_svy, self.path, cells, 0, "cell < 200").answer
        )
        line(cells.label, ours.seconds, "not run", "", ours.repeated, *ours.warm_ups, f"{ours.gigabytes:.1f}", "")

    def storage(self) -> None:
        heading("A mean income by state, reached in other ways", "Way", "Seconds", "Against the first")
        for name in ("separate", "parquet", "cube"):
            apart(_add, self.path, name)
        means = "SELECT st, {0}_mean(exact_income, {0}) AS m FROM {0} GROUP BY st"
        macro = f"SELECT st, m.estimate, m.se FROM ({means}) ORDER BY st"
        with connect(self.path, read_only=True) as db:
            compiled = db.compile(BY_STATE.query)
        ways = {
            "A survey query on a table": (timed, BY_STATE.query),
            "Weights added from a separate table": (timed, BY_STATE._replace(survey="separate").query),
            "Parquet in place": (timed, BY_STATE._replace(survey="parquet").query),
            "Plain DuckDB: the compiled SQL, as a view holds it": (in_a_client, compiled),
            "Plain DuckDB: the survey's macro": (in_a_client, macro.format("acs")),
            "Plain DuckDB: a cube by state and age band": (in_a_client, macro.format("cube_by_age")),
        }
        results = [apart(run, self.path, query, self.repeats) for run, query in ways.values()]
        for label, result in zip(ways, results, strict=True):
            _agree(result.answer, results[0].answer)
            line(label, f"{result.seconds:.3f}", f"{result.seconds / results[0].seconds:.3f}")
        floor = apart(in_a_client, self.path, FLOOR, self.repeats).seconds
        line("The floor: one sum over the 81 weights", f"{floor:.3f}", f"{floor / results[0].seconds:.3f}")

    def small(self) -> None:
        heading("Small files and overheads", "Work", "survsql ms", "Repeated ms", "svy ms", "R survey ms")
        for rows in (20_000, 100_000):
            path = self._built(f"small{rows}", rows)
            results = [apart(tool, path, BY_STATE, 30) for tool in (estimates.with_survsql, estimates.with_svy)]
            results += [apart(estimates.with_r, path, BY_STATE)] if estimates.has_r() else []
            for other in results[1:]:
                _agree(results[0].answer, other.answer)
            results.insert(1, results[0]._replace(seconds=results[0].repeated))
            line(f"{BY_STATE.label}, {rows:,} rows", *[*map(_milliseconds, results), "not installed"][:4])
        query = """SELECT st, count(*), estimate(avg(exact_income)) AS m, se(m),
            estimate(avg(exact_income) FILTER (agep > 40) - avg(exact_income)) AS gap, moe(gap)
            FROM acs GROUP BY st ORDER BY st"""
        for count in (160, 1000):
            with connect(self._built(f"tiny{count}", 10, count)) as db:
                compiling = measure(lambda: db.compile(query), 10)
            line(f"Compiling at {count:,} replicates", _milliseconds(compiling), "", "", "")
        for count in (1000, 5000):
            loaded = apart(_load_wide, self.folder, count)
            label = f"Loading a CSV of 20 rows and {count:,} replicates, in {loaded.gigabytes:.1f} GB"
            line(label, _milliseconds(loaded), "", "", "")
        command = [sys.executable, "-m", "survsql", "--help"]
        line("`survsql --help`", _milliseconds(measure(lambda: subprocess.check_output(command), 5)), "", "", "")

    def scale(self) -> None:
        heading("Ten times the rows, with a memory limit of 1.5 GB", "Work", "Seconds", "Ten times s", "Ratio", "GB")
        larger = self.folder / "larger.duckdb"
        apart(_repeat, self.path, larger)
        for workload in (BY_STATE, MAIN[-1]):
            once = apart(timed, self.path, workload.query, 1, "1.5GB", True)
            tenfold = apart(timed, larger, workload.query, 1, "1.5GB")
            _agree(once.answer, tenfold.answer)
            ratio = tenfold.seconds / once.seconds
            line(workload.label, once.seconds, tenfold.seconds, f"{ratio:.1f}", f"{tenfold.gigabytes:.1f}")

    def _built(self, name: str, rows: int, replicates: int = data.REPLICATES) -> Path:
        apart(data.build, self.folder / f"{name}.duckdb", rows, replicates)
        return self.folder / f"{name}.duckdb"

    def _compare(self, workload: Workload, path: Path | None = None) -> float:
        tools = (estimates.with_survsql, estimates.with_svy)
        ours, theirs = (apart(tool, path or self.path, workload, self.repeats) for tool in tools)
        _agree(ours.answer, theirs.answer)
        return _report(workload.label, ours, theirs)


def _add(path: Path, name: str) -> None:
    """The same survey, stored another way."""
    columns = "st, exact_income, COLUMNS('^pwgtp')"
    with connect(path) as db:
        if name == "doubles":
            db.sql(f"CREATE TABLE doubles AS SELECT {columns} * sqrt(1.01) FROM acs")  # so no narrower type holds them
            db.add_survey(name, name, **data.DESIGN)
        elif name == "separate":
            db.sql("CREATE TEMP VIEW cases AS SELECT rowid AS id, st, exact_income, pwgtp FROM acs")
            db.sql("CREATE TEMP VIEW weights AS SELECT rowid AS id, COLUMNS('^pwgtp.') FROM acs")
            db.add_survey(name, "cases", replicate_source="weights", keys="id", **data.DESIGN)
        elif name == "parquet":
            db.sql(f"SELECT {columns} FROM acs").to_parquet(str(path.with_suffix(".parquet")))
            db.add_survey(name, path.with_suffix(".parquet"), copy=False, **data.DESIGN)
        else:
            db.survey("acs").cube("cube_by_age", ["st", "agep // 10 AS band"], "exact_income")


def _load_wide(folder: Path, count: int) -> Measured:
    weights = np.random.default_rng(count).poisson(1, (20, 1 + count)) * 100
    weights[:, 0] = 100
    source, names = folder / f"wide{count}.csv", ["w", *(f"w{r}" for r in range(1, count + 1))]
    np.savetxt(source, weights, "%d", ",", header=",".join(names), comments="")
    with connect(source.with_suffix(".duckdb")) as db:
        return measure(lambda: db.add_survey("s", source, weight="w", replicates="w", method="bootstrap") and None, 0)


def _repeat(path: Path, larger: Path) -> None:
    """Ten copies of each row have the same means and medians as one, in every replicate."""
    with connect(larger) as db:
        db.sql(f"ATTACH '{path}' AS source (READ_ONLY)")
        for start in ["CREATE TABLE acs AS", *["INSERT INTO acs"] * 9]:
            db.sql(f"{start} SELECT st, exact_income, COLUMNS('^pwgtp') FROM source.acs")
        db.add_survey("acs", "acs", **data.DESIGN)


def _agree(ours: np.ndarray, theirs: np.ndarray) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)


def _milliseconds(result: Measured) -> str:
    return f"{1000 * result.seconds:.1f}"


def _report(label: str, ours: Measured, theirs: Measured) -> float:
    ratio = theirs.seconds / ours.seconds
    warm_ups = [*ours.warm_ups, ""][:2]
    memory = (f"{own.gigabytes:.1f}" for own in (ours, theirs))
    repeated = f"{ours.repeated:.3f}" if ours.repeated else ""
    line(label, f"{ours.seconds:.3f}", theirs.seconds, f"{ratio:.1f}", repeated, *warm_ups, *memory)
    return ratio


def main() -> None:
    parts = ["main", "variants", "storage", "small", "scale"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_400_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("survsql", "duckdb", "svy"))
    print(f"{options.rows:,} rows, {data.REPLICATES} replicates; {processor()}; {versions}")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), options.rows, options.repeats)
        for part in options.only:
            getattr(benchmark, part)()
    print("\nEstimates and standard errors agree to 1e-8, and the models' to 1e-6.")


if __name__ == "__main__":
    main()
