"""`db.sql` may use what the table's statistics say; `db.compile` gives the plain plan."""

import warnings

import numpy as np
import pytest
from samples import DESIGN, WEIGHTS, people, row

from survsql import SurveyError
from survsql.kernels.register import Run, register

QUERY = """SELECT st, inference(avg(x)).*, se(sum(x) FILTER (sex = 1)), se(avg(x > 3 AND NOT sex IN (2, 3))), se(avg(x IN (1, NULL))),
    se(count(x)), se(corr(x, age)), se(gini(age + 1)), se(avg(income > x)) FROM p GROUP BY ROLLUP (st) ORDER BY st"""


def running(db, query):
    return db._executor._compile(query, {}, Run({}), portable=False).sql


@pytest.mark.parametrize("weights", ["int32", "int64"])
@pytest.mark.parametrize("largest", [(2**31 - 1) // 7, (2**31 - 1) // 7 + 1, -(2**31), 2**61])
@pytest.mark.parametrize("missing", [False, True])
def test_plans_agree_at_the_edge_of_overflow(empty, weights, largest, missing):
    frame = people().astype(dict.fromkeys(WEIGHTS, weights))
    frame["x"] = frame.age.astype("Int64").mask(frame.w1 == 7, largest).mask((frame.id == 100) & missing)
    empty.add_survey("p", frame, **DESIGN)
    plain = empty.connection.sql(empty.compile(QUERY)).fetchall()
    assert empty.sql(QUERY).fetchall() == [pytest.approx(own) for own in plain]
    total = frame.x.astype(float).fillna(0) @ frame[WEIGHTS]
    assert row(empty, "SELECT replicates(sum(x)) FROM p")[0] == pytest.approx(np.array(total[1:]))


def test_the_faster_plan_is_used_and_checks_what_it_assumes(db):
    query = "SELECT se(avg(age)) FROM p"
    sql = running(db, query)
    assert "AS INTEGER" in sql and "__x1 IS NOT NULL" not in sql and "__x1 IS NOT NULL" in db.compile(query)
    register(db.connection)
    db.sql("UPDATE p SET age = NULL WHERE id = 5")
    with pytest.raises(SurveyError, match="table changed"):
        db.sql(f"CREATE TABLE t AS {sql}")
    assert row(db, "SELECT inference(avg(age)).n FROM p") == (119,)


def test_statistics_see_uncommitted_rows(db):
    db.sql("BEGIN; INSERT INTO p SELECT * REPLACE (if(id = 0, NULL, 2000000000) AS age) FROM p WHERE id < 2")
    frame = people()
    expected = (frame.age @ frame.w + 2e9 * frame.w[1]) / (frame.w.sum() + frame.w[1])
    assert row(db, "SELECT estimate(avg(age)), se(avg(age)) FROM p")[0] == pytest.approx(expected)


@pytest.mark.parametrize(("weight", "kind"), [(-99_999, "INTEGER"), (2**31, "BIGINT")])
def test_small_weights_in_a_text_file_are_stored_narrow(empty, tmp_path, weight, kind):
    frame = people().astype({"w1": "int64"})
    frame.loc[119, "w1"] = weight
    frame.to_csv(tmp_path / "p.csv", index=False)
    with warnings.catch_warnings(action="ignore"):  # of so odd a weight
        empty.add_survey("p", tmp_path / "p.csv", **DESIGN)
    assert row(empty, "SELECT typeof(w1), typeof(age), w1 FROM p WHERE id = 119") == (kind, "BIGINT", weight)
