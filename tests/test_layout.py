import ast
import functools
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

from samples import DESIGN, people

import survsql

ROOT = Path(__file__).parents[1]
# A file belongs to its longest prefix, and imports from its own entry or a later one.
ORDER = """
__main__  cli  server  __init__  demo,magic  alchemy  database  spark  spark.translate
surface.building,surface.stages,surface.pooling  surface.adding  survey  surface
estimation  fieldwork  planning
structure  structure.algorithms  structure.arguments
models
weighting.export,weighting.declarations  weighting.adjustments  weighting.replicates  weighting
publish  execution  resident  store  store.readers  store.engine
compiler  compiler.select  compiler.doubts  compiler.plan  compiler.answers  compiler.cautions,compiler.cuts  compiler.sampling
compiler.tables  compiler.query
compiler.stored  compiler.inference  compiler.linearize  compiler.evaluate  compiler.resolve  compiler.context  compiler.syntax
compiler.catalog  kernels  design  extras,limits,quoting,records,sqlfiles,sqltypes  errors
"""
RANKS = {name: rank for rank, entry in enumerate(ORDER.split()) for name in entry.split(",")}
MODULES = {
    ".".join(path.relative_to(ROOT / "survsql").with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "survsql").rglob("*.py")
}


def rank(module):
    return RANKS[max((name for name in RANKS if f"{module}.".startswith(f"{name}.")), key=len)]


@functools.cache
def imports(module):
    """At the top, inside functions and for types alike."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name.removeprefix("survsql.") in MODULES else node.module for name in names}
    return {name.partition(".")[2] or "__init__" for name in found if name.partition(".")[0] == "survsql"}


def test_imports_point_down():
    assert [(module, other) for module in MODULES for other in imports(module) if rank(other) < rank(module)] == []


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for top in ("survsql", "tests") for path in (ROOT / top).rglob("*.py"))
    assert {folder: size for folder, size in sizes.items() if size > 22} == {}


def test_the_command_line_starts_without_heavy_imports():
    heavy = "{'duckdb', 'sqlglot', 'pandas', 'scipy', 'pyarrow'}"
    script = f"import sys, survsql.cli.commands; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_first_query_imports_no_numpy(tmp_path):
    script = """import sys, survsql
db = survsql.connect(sys.argv[1])
assert db.sql("SELECT se(avg(age)) FROM p GROUP BY sex").fetchall()
print({"numpy", "pyarrow", "llvmlite"} & set(sys.modules))"""
    with survsql.connect(tmp_path / "p.duckdb") as db:
        db.add_survey("p", people(), **DESIGN)
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "p.duckdb"], text=True).strip() == "set()"
