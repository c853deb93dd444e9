"""A statement that is run again is not compiled again, unless anything that it rests on has changed."""

import numpy as np
import pandas as pd
import pytest
from both_ways import QUERY, add, agree, agree_exactly

import survsql
from survsql import SurveyError, execution
from survsql.resident import internals, statements

pytestmark = pytest.mark.filterwarnings("ignore::survsql.SurveyWarning")

JOINED = "SELECT label, se(avg(y * factor)) FROM s JOIN labels USING (g) GROUP BY label ORDER BY label"
LABELS = "SELECT range AS g, range AS label, 1 AS factor FROM range(3)"
OTHER_LABELS = "SELECT range AS g, range / 4 AS label, nullif(range, 0) / 3 AS factor FROM range(3)"


@pytest.fixture
def compiled(monkeypatch):
    seen, compile_statement = [], execution.compile_statement
    monkeypatch.setattr(
        execution, "compile_statement", lambda *given: seen.append(given[0]) or compile_statement(*given)
    )
    return seen


def test_it_is_compiled_once_and_run_each_time(db, compiled, answered):
    agree(db)
    del compiled[:], answered[:]
    results = [db.sql(QUERY) for _ in range(3)]
    assert not compiled and len(answered) == 6
    db.sql("DELETE FROM s")
    assert len(results[0].fetchall()) == 3


@pytest.mark.parametrize(
    ("change", "elsewhere"),
    [
        (f"CREATE OR REPLACE TABLE labels AS {OTHER_LABELS}", True),
        (f"DROP TABLE labels; CREATE VIEW labels AS {OTHER_LABELS}", True),
        (f"CREATE TEMP TABLE labels AS {OTHER_LABELS}", False),
        ("SET search_path = 'other,main'", False),
        (f"BEGIN; CREATE OR REPLACE TABLE labels AS {OTHER_LABELS}", False),
    ],
)
def test_a_name_that_comes_to_mean_something_else(db, change, elsewhere):
    db.sql(f"CREATE TABLE labels AS {LABELS}; CREATE SCHEMA other; CREATE TABLE other.labels AS {OTHER_LABELS}")
    agree_exactly(db, JOINED)
    (db.connection.cursor() if elsewhere else db.connection).execute(change)
    assert [row[0] for row in db.sql(JOINED).fetchall()] == [0, 0.25, 0.5]
    agree_exactly(db, JOINED)


@pytest.mark.parametrize("how", ["file", "view", "macro", "frame", "in memory"])
def test_what_lies_outside_the_file_is_looked_at_again(db, tmp_path, how):
    file, other = f"'{tmp_path}/labels.parquet'", db.connection.cursor()
    other.execute(
        f"COPY ({LABELS}) TO {file}; CREATE VIEW seen AS FROM {file}; CREATE MACRO made() AS TABLE FROM {file}"
    )
    source = {"file": file, "view": "seen", "macro": "made()", "frame": "frame", "in memory": "far.labels"}[how]
    if how == "in memory":
        other.execute(f"ATTACH ':memory:' AS far; CREATE TABLE far.labels AS {LABELS}")
    db.connection.register("frame", other.sql(LABELS).df())
    query = JOINED.replace("JOIN labels", f"JOIN {source}")
    agree_exactly(db, query)
    other.execute(f"COPY ({OTHER_LABELS}) TO {file}")
    if how == "in memory":
        other.execute(f"CREATE OR REPLACE TABLE far.labels AS {OTHER_LABELS}")
    if how == "frame":
        db.connection.register("frame", other.sql(OTHER_LABELS).df())
    assert [row[0] for row in db.sql(query).fetchall()] == [0, 0.25, 0.5]


def test_a_new_design_or_a_first_null_is_seen(db):
    query = "SELECT se(avg(k)), inference(avg(k)).n FROM s"
    before, other = agree(db, query), survsql.connect(db.connection.cursor())
    other.add_survey("s", "s", weight="w", replicates="w", method="custom", scale=0.4, replace=True)
    assert db.survey("s").design.scale == 0.4
    assert np.array(db.sql(query).fetchall()) == pytest.approx(before * [2, 1])
    agree(db, query)
    other.sql("UPDATE s SET k = NULL WHERE rowid < 10")
    assert db.sql(query).fetchall()[0][1] == before[0, 1] - 10


def test_parameters(db):
    query = "SELECT se(quantile_disc(y, $p)), se(avg(y)) * $times FROM s GROUP BY k > $k, h * $times ORDER BY ALL"
    for p, k, times in [(0.5, 7, 1), (0.25, 7, 1), (0.5, 20, 0.5), (0.5, 7, 1)]:
        agree(db, query, {"p": p, "k": k, "times": times})
    with pytest.raises(SurveyError, match="parameters"):
        db.sql(query, {"p": 0.5, "k": 7, "times": 1, "more": 2})


def test_values_that_differ_from_run_to_run(db):
    rate = [1.0]
    db.connection.create_function("rate", lambda: rate[0], [], "DOUBLE")
    queries = [f"SELECT se(avg(y)), {value} FROM s" for value in ("rate()", "epoch_us(now())", "random()")]
    for query in queries:
        found = []
        for _ in range(4):
            rate[0] += 1
            found.append(db.sql(query).fetchall()[0][1])
        assert len(set(found)) == 4, query


def test_a_python_statistic_that_is_replaced(db):
    for value in (1.0, 2.0):
        db.create_statistic("own", lambda x, weights, value=value: value)
        assert [db.sql("SELECT estimate(own(y)) FROM s").fetchall() for _ in range(3)] == [[(value,)]] * 3


def test_connections_that_take_turns_keep_theirs(db, compiled):
    agree(db)
    others = [survsql.connect(db.connection.cursor(), weights_memory=memory) for memory in (None, 0)]
    del compiled[:]
    for _ in range(4):
        for own in (db, *others):
            own.sql(QUERY)
    assert len(compiled) == 2


def test_a_setting_that_changes_while_a_statement_runs(db, monkeypatch):
    query, result = "SELECT g, se(avg(y)) FROM s GROUP BY g ORDER BY g LIMIT 1", statements.Statements.result
    agree(db, query)
    with monkeypatch.context() as patch:
        change = "SET GLOBAL default_order = 'desc'"
        patch.setattr(
            statements.Statements, "result", lambda *given: db.connection.cursor().execute(change) and result(*given)
        )
        db.sql(query)
    assert db.sql(query).fetchall()[0][0] == 2


@pytest.mark.parametrize(
    ("setting", "key"), [("integer_division = true", "g / 2"), ("TimeZone = 'Asia/Tokyo'", "hour(to_timestamp(g))")]
)
def test_a_setting_that_another_connection_makes_for_all(db, setting, key):
    query = f"SELECT {key} AS key, hour(to_timestamp(0)), se(avg(y)) FROM s GROUP BY key ORDER BY key"
    db.sql("SET GLOBAL TimeZone = 'UTC'")
    before = agree(db, query).tolist()
    db.connection.cursor().execute(f"SET GLOBAL {setting}")
    agree_exactly(db, query)
    assert agree(db, query).tolist() != before


def test_a_borrowed_connection_is_left_as_it_was(db):
    with survsql.connect(db.connection) as borrower:
        agree(borrower)
        assert db.sql("FROM duckdb_prepared_statements()").fetchall()
    assert not db.sql("FROM duckdb_prepared_statements()").fetchall()


def test_statements_that_share_a_prepared_name(db, monkeypatch):
    monkeypatch.setattr(statements, "_MOST_STATEMENTS", 2)
    agree(db)
    twin, query = survsql.connect(db.connection), "SELECT estimate(avg(y)) * 0 + {}, se(avg(y)) FROM s".format
    for step, number in enumerate([1, 2, 1, 3, 2, 1, 1, 3, 3, 2, 1, 2]):
        assert (twin if step > 6 and step % 2 else db).sql(query(number)).fetchall()[0][0] == number


def test_without_duckdbs_count_nothing_is_kept(db, compiled, monkeypatch):
    monkeypatch.setattr(internals.Changes, "are_counted", lambda connection: False)
    for _ in range(3):
        db.sql(QUERY)
    assert len(compiled) == 3


def test_python_calls(db, compiled):
    add(db, plausible_values={"v": ["x", "y"]})
    first, *others = (db.survey("s").mean("y", by="g") for _ in range(4))
    pd.testing.assert_frame_equal(others[-1], first, rtol=1e-9)
    assert len(compiled) == 2
