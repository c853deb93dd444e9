"""Weights kept in memory give what SQL gives, whatever happens to the table."""

import random
import weakref

import numpy as np
import pyarrow as pa
import pytest
from both_ways import QUERY, add, agree, agree_exactly
from random_queries import CONDITIONS, GROUPINGS, SOURCES, random_aggregate, random_expression

import survsql
from survsql import SurveyError
from survsql.resident import keeping

pytestmark = pytest.mark.filterwarnings("ignore::survsql.SurveyWarning")


@pytest.mark.parametrize("form", ["int16", "int32", "float32", "float64", "factors", "nulls", "decimals"])
def test_random_queries_both_ways(db, answered, form):
    add(db, form=form)
    agree(db)
    choose, asked = random.Random(form), 0

    def aggregate(choose):
        while (found := random_aggregate(choose, thresholds=()))[0].startswith(("gini", "kappa", "quantile_cont")):
            pass
        return found

    for _ in range(6):
        group_by, sets = choose.choice(list(GROUPINGS.items()))
        order, where = ", ".join(sorted({key for used in sets for key in used})), choose.choice(list(CONDITIONS))
        a, _ = random_expression(choose, choose.randrange(3), order, aggregate)
        rest, before = f"WHERE {where} {group_by} {order and f'ORDER BY {order}'}", len(answered)
        agree(
            db,
            choose.choice(SOURCES).format(query=f"SELECT estimate({a}) AS a, se(a), inference(a).n", rest=rest),
            times=1,
        )
        asked += len(answered) > before
    assert asked >= 3


@pytest.mark.parametrize(
    "query",
    [
        "SELECT se(quantile_disc(y, 0)), se(quantile_disc(y, 1)), se(quantile_disc(k, 0.37)) FROM s GROUP BY CUBE (g, h) ORDER BY g, h",
        "SELECT se(median(y) FILTER (g = 1)), se(sum(y) FILTER (g = 1)) FROM s GROUP BY g ORDER BY g",
        "SELECT se(count(*)), se(avg(y)), se(median(y)) FROM s WHERE k < 0",
        "SELECT se(avg(y) - (SELECT avg(x) FROM s)) FROM s, range(2) GROUP BY x > 0, k::VARCHAR ORDER BY x > 0, k::VARCHAR",
        "WITH a AS (SELECT g, se(avg(y)) AS e FROM s GROUP BY g) SELECT e, se(avg(x)) FROM s JOIN a USING (g) GROUP BY e ORDER BY e",
        "SELECT se(avg(y) - (SELECT avg(y) FROM other)) FROM s",
        "SELECT inference(count(*)).*, count(*), max(k) FROM s WHERE k < 0 GROUP BY CUBE (g, h)",
        "SELECT count(DISTINCT k), avg(x), count(*), se(avg(y)), grouping(g) FROM s GROUP BY GROUPING SETS (g, (), g) ORDER BY ALL",
        "SELECT count(x), se(var_pop(y)), se(corr(x, y)), estimate(sum(k)) FROM s GROUP BY ROLLUP (g, h) ORDER BY ALL",
        "SELECT se(avg(y)), se(median(y)), count(*) FROM s GROUP BY rowid % 2500, k > 20 ORDER BY rowid % 2500, k > 20",
        "SELECT se(quantile_disc(if(k = 1, 'inf'::DOUBLE, if(k = 2, '-inf'::DOUBLE, k)), [0.01, 0.5])[2]) FROM s",
    ],
)
def test_shapes(db, answered, query):
    db.add_survey("other", "s", weight="w", replicates="w", method="custom", scale=0.2)
    agree(db, query)
    assert answered


@pytest.mark.parametrize(
    "key",
    [
        "nullif(k, 3)",
        "x > 0",
        "k::TINYINT, k::UINTEGER * 100000000, k::UBIGINT + 18000000000000000000, k::HUGEINT << 100",
        "[0e0, -(0e0), 'nan', -('nan'::DOUBLE), 'inf', '-inf', 0.1e0, 1e-320, 1 / 3, NULL][k % 10 + 1]",
        "(k / 7)::FLOAT, (k / 7)::DECIMAL(9, 3)",
        "['', ' ', 'NULL', 'é, ]', NULL, chr(0)][k % 6 + 1], (k // 6)::VARCHAR",
        "['b', 'a''), ('][h + 1]::ENUM('b', 'a''), (')",
        "DATE '0001-01-20' - k::INTEGER, TIMESTAMP '2020-01-01' + to_microseconds(k), md5(g::VARCHAR)::UUID",
    ],
)
def test_keys_come_back_as_they_were(db, answered, key):
    agree(db)
    db.sql(f"CREATE VIEW keyed AS SELECT y, {key} FROM s")
    count = len(db.sql(f"SELECT {key} FROM s").columns)
    keys = ", ".join(f"k{at}" for at in range(count))
    del answered[:]
    agree_exactly(
        db,
        f"SELECT {keys}, se(avg(y)), se(median(y)) FROM keyed AS t(y, {keys}) GROUP BY ROLLUP ({keys}) ORDER BY {keys}, grouping({keys})",
    )
    assert answered


@pytest.mark.parametrize(
    "key", ["[g]", "{'a': h}", "to_days(g::INTEGER)", "if(g = 1, -9223372036854775808, nullif(g, 0))::BIGINT"]
)
def test_other_keys_are_left_to_sql(db, answered, key):
    agree_exactly(db, f"SELECT {key} AS key, se(avg(y)) FROM s GROUP BY key ORDER BY key")
    assert not answered


@pytest.mark.parametrize("zeros", [False, True])
def test_cautions_and_counts_are_the_same(db, answered, zeros):
    db.sql(f"UPDATE s SET w = 0 WHERE k = 7 AND {zeros}; CHECKPOINT")
    value = "CASE k WHEN 1 THEN 5 WHEN 2 THEN 0 WHEN 3 THEN if(rowid % 2, 'nan'::DOUBLE, 1) WHEN 4 THEN NULL ELSE y END"
    query = f"""SELECT k, inference(avg(v)).*, count(*) FROM (SELECT k, {value} AS v, rowid AS id FROM s)
        WHERE k <> 5 OR id = (SELECT min(rowid) FROM s WHERE k = 5 AND y > 0) GROUP BY ROLLUP (k) ORDER BY k"""
    assert "cannot be trusted" in agree_exactly(db, query)[0]
    agree_exactly(db, query.replace("count(*)", "caution(avg(v))"))
    assert answered


def test_plausible_values(db, answered):
    db.sql("CREATE TABLE copied AS SELECT *, y + 1 AS a, y * 2 AS b, y + k AS c FROM s")
    values = {"v": ["x", "y", "a", "b", "c"]}
    db.add_survey("copied", "copied", weight="w", replicates="w", method="custom", scale=0.1, plausible_values=values)
    agree_exactly(db, "SELECT g, inference(avg(v)).*, se(median(v)), count(*) FROM copied GROUP BY g ORDER BY g")
    assert any(own.probabilities for own in answered)


def test_one_query_pays_nothing_and_compiled_sql_stays_plain(db, answered):
    db.sql(QUERY)
    assert not answered
    agree(db, "SELECT se(avg(y)) FROM s WHERE k > ?", [7])
    assert answered and "survsql_handed" not in db.compile(QUERY)


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE s SET w3 = w4 WHERE k = 3",
        "UPDATE s SET w3 = w4 WHERE k = 3; CHECKPOINT; UPDATE s SET w3 = w5 WHERE k = 3; CHECKPOINT",
        "INSERT INTO s SELECT * FROM s WHERE k = 5",
        "DELETE FROM s WHERE k < 30; CHECKPOINT",
        "CREATE TEMP TABLE old AS FROM s; TRUNCATE s; CHECKPOINT; INSERT INTO s FROM old WHERE k > 3 ORDER BY y",
        "ALTER TABLE s ALTER w2 TYPE DOUBLE USING w2 + 0.5 * k",
    ],
)
def test_a_change_on_another_connection_is_seen(db, answered, change):
    before = agree(db)
    assert answered
    with db.connection.cursor() as other:
        other.execute(change)
    assert not np.allclose(agree(db), before, rtol=1e-7)


def test_transactions(db):
    before = agree(db)
    db.sql("BEGIN; UPDATE s SET w3 = w4")
    assert not np.allclose(agree(db), before)
    db.sql("ROLLBACK; BEGIN; SELECT count(*) FROM s").fetchall()
    with db.connection.cursor() as other:
        other.execute("UPDATE s SET w5 = w6")
        agree(survsql.connect(other))
    np.testing.assert_allclose(agree(db), before)
    db.sql("COMMIT")
    assert not np.allclose(agree(db), before)


def test_a_file_that_is_replaced_while_it_is_attached(tmp_path, answered):
    for seed, name in enumerate(("new", "s")):
        with survsql.connect(tmp_path / f"{name}.duckdb") as db:
            add(db, seed)
    attach, query = f"ATTACH '{tmp_path}/s.duckdb' AS far (READ_ONLY)", "SELECT se(avg(y)) FROM far.s"
    with survsql.connect() as early, survsql.connect() as late:
        early.sql(attach)
        (tmp_path / "new.duckdb").replace(tmp_path / "s.duckdb")
        old = agree(early, query)
        assert answered
        late.sql(attach)
        new = agree(late, query)
        early.sql(f"DETACH far; {attach}")
        assert old != pytest.approx(new) and agree(early, query) == pytest.approx(new)


def test_a_stream_is_read_once(db):
    want = agree(db, "SELECT se(sum(y)) FROM s WHERE g = 1")
    db.connection.register("chosen", pa.table({"g": [1]}).to_reader())
    np.testing.assert_allclose(db.sql("SELECT se(sum(y)) FROM s JOIN chosen USING (g)").fetchall(), want)


def test_a_stream_behind_a_view_is_read_once(db):
    want = agree(db, "SELECT se(sum(y)), count(y) FROM s WHERE g = 1")
    db.connection.register("chosen", pa.table({"g": [1]}).to_reader())
    db.sql("CREATE TEMP VIEW seen AS FROM chosen")
    np.testing.assert_allclose(db.sql("SELECT se(sum(y)), count(y) FROM s JOIN seen USING (g)").fetchall(), want)


def test_groups_that_a_collation_merges(db):
    db.sql("ALTER TABLE s ADD name VARCHAR COLLATE NOCASE; UPDATE s SET name = ['a', 'A', 'b'][g + 1]; CHECKPOINT")
    assert len(agree(db, "SELECT se(avg(y)), se(median(y)) FROM s GROUP BY name ORDER BY name")) == 2


def test_groups_that_the_default_collation_merges(db):
    query = "SELECT se(avg(y)) FROM s GROUP BY ['a', 'A', 'b'][g + 1] ORDER BY 1"
    assert len(agree(db, query)) == 3
    with db.connection.cursor() as other:
        other.execute("SET GLOBAL default_collation = 'nocase'")
    assert len(agree(db, query)) == 2


@pytest.mark.parametrize("beside", ["count(y)", "se(median(y))"])
def test_a_key_that_differs_between_statements(db, beside):
    for _ in range(4):
        rows = db.sql(f"SELECT se(avg(y)), {beside}, current_date FROM s GROUP BY epoch_us(now()) - h").fetchall()
        assert len(rows) == 2 and None not in rows[0] + rows[1]


@pytest.mark.parametrize("source", ["s JOIN (SELECT h, avg(y) AS m FROM s GROUP BY h) USING (h)", "means"])
def test_a_key_that_is_a_sum_of_doubles_is_computed_once(db, answered, source):
    db.sql("CREATE VIEW means AS SELECT *, avg(y) OVER (PARTITION BY h) AS m FROM s")
    query = f"SELECT se(avg(y)), se(median(y)) FROM {source} GROUP BY m ORDER BY m"
    assert len(agree(db, query)) == 2 and not answered
    assert "__rows1 AS MATERIALIZED" in db.compile(query)
    assert "__rows1 AS NOT MATERIALIZED" in db.compile(query.replace("BY m", "BY h, floor(m)"))


@pytest.mark.parametrize("change", ["DROP w3", "ALTER w3 TYPE VARCHAR USING 'x'"])
def test_a_lost_weight_is_named_every_time(db, change):
    db.sql(f"ALTER TABLE s {change}")
    for _ in range(3):
        with pytest.raises(SurveyError, match=r"w3.*again"):
            db.sql(QUERY)


def test_an_error_in_the_rows_is_duckdbs_own(db):
    agree(db)
    with pytest.raises(SurveyError, match="Could not convert"):
        db.sql("SELECT se(avg(('x' || k)::INTEGER)) FROM s")


@pytest.mark.parametrize(
    ("change", "element"),
    [
        ("w3::DOUBLE", "int16"),
        ("(w3 * 1.0001)::DECIMAL(10, 4)", "int32"),
        ("round(w3 / 7, 5)", "int32"),
        ("if(k = 39 AND g = 2, w3 / 7, w3)", "float64"),
        ("if(k = 39 AND g = 2, 1e-300, w3)", "float64"),
        ("w3 * 100000000::BIGINT", "float64"),
    ],
)
def test_the_narrowest_exact_type(db, change, element):
    kind = db.sql(f"SELECT {change} FROM s").types[0]
    db.sql(f"ALTER TABLE s ALTER w3 TYPE {kind} USING {change}; CHECKPOINT")
    agree(db)
    matrix = db._executor.resident.matrix(db.survey("s")._relation())
    assert matrix.values.dtype == element
    assert matrix.at(np.arange(5000), [3])[0].tolist() == db.sql("SELECT w3::DOUBLE FROM s").df().iloc[:, 0].tolist()


def test_an_idle_connection_lets_go_of_weights_that_are_out_of_date(db):
    agree(db)
    old = weakref.ref(db._executor.resident.matrix(db.survey("s")._relation()))
    other = survsql.connect(db.connection.cursor())
    other.sql("DELETE FROM s WHERE k = 1")
    other.sql(QUERY)
    assert old() is None


def test_the_budget(db, answered, monkeypatch):
    agree(survsql.connect(db.connection, weights_memory="100kB"))
    monkeypatch.setenv(keeping.VARIABLE, "0")
    agree(survsql.connect(db.connection))
    assert not answered
    with pytest.raises(SurveyError, match="weights_memory"):
        survsql.connect(weights_memory="plenty")


def test_in_memory_a_change_cannot_be_known(empty, answered):
    add(empty)
    agree(empty)
    assert not answered
