"""A survey with awkward weights, and queries on it with weights in memory and without."""

import warnings

import numpy as np
import pandas as pd

import survsql

QUERY = "SELECT g, estimate(avg(y)), se(avg(y)), se(median(k)) FROM s GROUP BY g ORDER BY g"
COUNT = 11


def add(db, seed=0, form="int16", rows=5000, **options):
    draw = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "g": np.sort(draw.integers(0, 3, rows)),
            "h": draw.integers(0, 2, rows),
            "k": draw.integers(0, 40, rows),
            "x": np.where(draw.random(rows) < 0.2, np.nan, draw.normal(0, 2, rows)),
            "y": np.where(draw.random(rows) < 0.1, np.nan, draw.lognormal(2, 1, rows)),
        }
    )
    full = draw.uniform(20, 200, rows) * (1000 if form == "int32" else 1)
    factors = draw.choice([-0.3, 0, 0.6, 1.4, 2], (rows, COUNT), p=[0.02, 0.18, 0.3, 0.3, 0.2])
    weights = pd.DataFrame(np.column_stack([full, factors * (1 if form == "factors" else full[:, None])]))
    weights = weights.astype({"int16": "int32", "factors": float, "nulls": float, "decimals": float}.get(form, form))
    weights = weights.round(3) if form == "decimals" else weights
    weights = weights.mask(weights == 0) if form == "nulls" else weights
    frame = frame.join(weights.rename(columns=lambda r: f"w{r or ''}"))
    options |= {"combined": form != "factors", "null_replicates": "zero", "replace": True}
    db.add_survey("s", frame, weight="w", replicates="w", method="custom", scale=0.1, **options)
    db.sql("CREATE OR REPLACE VIEW v AS SELECT g, h, k, x, y FROM s")


def in_sql(db):
    """It remembers nothing, either."""
    return survsql.connect(db.connection, weights_memory=0)


def agree(db, query=QUERY, params=None, times=3):
    """The first query after a change runs in SQL, the second reads the weights, and the third is compiled already."""
    want = np.array(in_sql(db).sql(query, params).fetchall(), float)
    for _ in range(times):
        np.testing.assert_allclose(
            np.array(db.sql(query, params).fetchall(), float), want, rtol=1e-9, atol=1e-9, err_msg=query
        )
    return want


def agree_exactly(db, query):
    """In names, types and warnings too. Returns the warnings."""

    def outcome(db):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            result = db.sql(query)
        return result.df(), (result.columns, result.types, [str(own.message) for own in seen])

    want, about = outcome(in_sql(db))
    for _ in range(3):
        found, own = outcome(db)
        pd.testing.assert_frame_equal(found, want, rtol=1e-9, atol=1e-9)
        assert own == about
    return about[-1]
