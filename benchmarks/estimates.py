"""One estimate by group, in survsql, svy and R's survey. Each answer is sorted rows of keys, estimates and errors."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pandas  # noqa: F401  (as svy has polars, before any clock starts)
from harness import Measured, connect, measure, unseen

import survsql

# For both sides. survsql's first query runs in SQL, and its second reads the weights into memory.
WARM_UPS = 2


class Workload(NamedTuple):
    label: str
    x: tuple[str, ...]
    by: str | None
    statistic: str = "mean"  # or median, or prop for the shares of x's classes
    survey: str = "acs"

    @property
    def query(self) -> str:
        keys = [*filter(None, [self.by]), *(self.x if self.statistic == "prop" else ())]
        values = [f"{self.statistic}({x})" for x in self.x]
        if self.statistic == "prop":
            values = [f"count(*) / sum(count(*)) OVER (PARTITION BY {self.by})"]
        items = ", ".join([*keys, *(f"estimate({value}), se({value})" for value in values)])
        return f"SELECT {items} FROM {self.survey}" + (f" GROUP BY {', '.join(keys)} ORDER BY ALL" if keys else "")


def timed(path: Path, query: str, repeats: int, memory_limit: str | None = None, in_sql: bool = False) -> Measured:
    warnings.simplefilter("ignore", survsql.SurveyWarning)  # of ties in rounded incomes
    queries = unseen(query)
    with connect(path, read_only=True, weights_memory=0 if in_sql else None) as db:
        if memory_limit:
            db.sql(f"SET memory_limit = '{memory_limit}'")
        found = measure(lambda: db.sql(next(queries)).df().to_numpy(), repeats, WARM_UPS)
        if memory_limit:
            return found
        again = measure(lambda: db.sql(query).df().to_numpy(), repeats)
    np.testing.assert_allclose(again.answer, found.answer, rtol=1e-9)
    return found._replace(repeated=again.seconds)


def in_a_client(path: Path, query: str, repeats: int) -> Measured:
    """As a BI tool runs it, with DuckDB alone."""
    with duckdb.connect(path, read_only=True) as connection:
        return measure(lambda: np.array(connection.execute(query).fetchall(), float), repeats)


def with_survsql(path: Path, workload: Workload, repeats: int) -> Measured:
    return timed(path, workload.query, repeats)


def _rows(path: Path, workload: Workload, where: str = "true") -> Any:
    columns = ", ".join([*filter(None, [workload.by]), *workload.x])
    with connect(path, read_only=True) as db:
        return db.sql(f"SELECT {columns}, COLUMNS('^pwgtp') FROM {workload.survey} WHERE {where}").pl()


def with_svy(path: Path, workload: Workload, repeats: int, where: str = "true") -> Measured:
    import svy

    frame = _rows(path, workload, where)
    replicates = svy.SdrWgts(prefix="pwgtp", n_reps=sum(name.startswith("pwgtp") for name in frame.columns) - 1)
    estimate = getattr(svy.Sample(frame, svy.Design(wgt="pwgtp", rep_wgts=replicates)).estimation, workload.statistic)
    options = {"by": workload.by, "method": "replication", "variance_center": "estimate"}
    keys = [*filter(None, [workload.by]), *(workload.x if workload.statistic == "prop" else ())]

    def work() -> Any:
        parts = []
        for x in workload.x:
            # Dropping NULLs costs svy a copy, so it is asked for only where there are any.
            result = estimate(x, drop_nulls=frame[x].has_nulls(), **options).to_polars()
            result = result.select(*keys, "est", "se").cast(float).sort(keys or "est").to_numpy()
            parts.append(result[:, len(keys) :] if parts else result)
        return np.hstack(parts)

    return measure(work, repeats, WARM_UPS)


_R = """
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
design <- svrepdesign(data = rows, weights = ~pwgtp, repweights = "pwgtp[0-9]+", type = "other", scale = 4 / 80,
                      rscales = rep(1, 80), mse = TRUE, degf = 79)
formulas <- lapply(names(rows)[1:2], reformulate)
seconds <- system.time(result <- svyby(formulas[[2]], formulas[[1]], design, svymean, na.rm = TRUE))[["elapsed"]]
cat(format(c(seconds, t(result)), digits = 15))
"""


def has_r() -> bool:
    check = ["Rscript", "-e", "library(survey)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def with_r(path: Path, workload: Workload) -> Measured:
    """For one mean by one key."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.R").write_text(_R)
        _rows(path, workload).write_csv(Path(folder, "rows.csv"))
        output = subprocess.check_output(["Rscript", "run.R", "rows.csv"], cwd=folder, stderr=subprocess.DEVNULL)
    seconds, *cells = map(float, output.split())
    return Measured(seconds, np.nan, np.reshape(cells, (-1, 3)))
