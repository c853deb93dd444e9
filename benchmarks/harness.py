"""Each measurement has a process of its own, so that its peak memory is its own."""

import itertools
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import survsql


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    answer: Any  # rows of key, estimate and standard error
    warm_ups: tuple[float, ...] = ()
    repeated: float | None = None  # for a statement that is compiled already


def measure(work: Callable[[], Any], repeats: int, warm_ups: int = 1) -> Measured:
    """The best time after the runs that warm caches; with no repeats, the first run's."""
    times = []
    for _ in range(warm_ups + repeats if repeats else 1):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measured(min(times[warm_ups:] or times), peak / 1e9, answer, tuple(times[:warm_ups]))


def unseen(query: str) -> Iterator[str]:
    """survsql keeps compiled statements. In each of these the table has a new alias, so none is known to it."""
    return (re.sub(r"FROM \w+", rf"\g<0> AS t{number}", query) for number in itertools.count())


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def connect(path: Path, read_only: bool = False, weights_memory: int | None = None) -> survsql.Database:
    """Without the progress bar, which DuckDB would draw among the results."""
    db = survsql.connect(path, read_only=read_only, weights_memory=weights_memory)
    db.sql("SET enable_progress_bar = false")
    return db


def processor() -> str:
    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    return f"{os.cpu_count()} cores of {named[1] if named else platform.processor() or platform.machine()}"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|" + " --- |" * len(columns), flush=True)


def line(*cells: object) -> None:
    print(f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)
