"""Models are the same with weights in memory."""

import numpy as np
import pandas as pd
import pytest
from both_ways import add, in_sql

from survsql.errors import Declined
from survsql.kernels.families import glm, nearby
from survsql.kernels.families.base import Cases
from survsql.models import stream, sums
from survsql.resident.matrix import Matrix

pytestmark = pytest.mark.filterwarnings("ignore::survsql.SurveyWarning")


@pytest.fixture
def gathered(monkeypatch):
    seen, at = [], Matrix.at
    monkeypatch.setattr(Matrix, "at", lambda *given: seen.append(1) or at(*given))
    monkeypatch.setattr(stream, "_BATCH_NUMBERS", 30_000)
    return seen


def same(found, want):
    pd.testing.assert_frame_equal(found, want, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("form", "formula", "family", "options"),
    [
        ("decimals", "y ~ x + C(g)", "gaussian", {}),
        ("factors", "h ~ x + y", "binomial", {"where": "k > 5", "by": "g"}),
        ("nulls", "k ~ x + offset(h)", "poisson", {}),
        ("float32", "g ~ x", "multinomial", {}),
        ("int32", "k ~ v + x", "gaussian", {}),
    ],
)
def test_both_ways(db, gathered, form, formula, family, options):
    add(db, form=form, plausible_values={"v": ["y", "h"]})
    want = in_sql(db).survey("s").regress(formula, family, **options)
    margins = want.margins("x", at=[0, 1])
    db.survey("s").regress(formula, family, **options).margins("x", at=[0])
    assert not gathered  # one model, in however many passes, reads no weights into memory
    found = db.survey("s").regress(formula, family, **options)
    same(found.coefficients, want.coefficients)
    same(found.margins("x", at=[0, 1]), margins)
    assert gathered


def test_in_sql_too(db, gathered):
    query = "FROM regress('s', 'y ~ x')"
    same([db.sql(query).df() for _ in range(2)][-1], in_sql(db).sql(query).df())
    assert gathered


def test_weights_that_change_during_a_pass(db, monkeypatch):
    before = [db.survey("s").regress("y ~ x").coefficients for _ in range(2)][-1]
    at, changes = Matrix.at, ["UPDATE s SET w3 = w4"]

    def changing(*given):
        while changes:
            db.connection.cursor().execute(changes.pop())
        return at(*given)

    monkeypatch.setattr(Matrix, "at", changing)
    found = db.survey("s").regress("y ~ x").coefficients
    same(found, in_sql(db).survey("s").regress("y ~ x").coefficients)
    assert not np.allclose(found.se, before.se)


@pytest.mark.parametrize("family", [glm.Logistic, glm.Poisson])
@pytest.mark.parametrize(("fits", "rows"), [(1, 1), (8, 64), (13, 101)])
def test_the_compiled_derivatives(family, fits, rows):
    draw = np.random.default_rng(fits)
    z, shifts = draw.uniform(-1, 1, (3, rows)), draw.uniform(-0.16, 0.16, (fits, 3))
    cases, eta = Cases(z, draw.integers(0, 2, rows), 0, draw.normal(5, 4, (fits, rows))), draw.normal(0, 3, rows)
    mean = np.exp(eta + shifts @ z)
    share = 1 / (1 + mean) if family is glm.Logistic else 1
    residual, curvature = nearby.weighted_derivatives(cases, eta, shifts, family is glm.Logistic)
    np.testing.assert_allclose(residual, cases.weights * (cases.y - mean * share), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(curvature, cases.weights * mean * share**2, rtol=1e-12)
    with pytest.raises(Declined):
        nearby.weighted_derivatives(cases, eta, 100 * shifts, True)


@pytest.mark.parametrize(("formula", "family"), [("h ~ x", "binomial"), ("k ~ x + offset(h)", "poisson")])
def test_a_large_model_is_the_same(db, monkeypatch, formula, family):
    want, derive, calls = db.survey("s").regress(formula, family).coefficients, nearby._derive, []
    monkeypatch.setattr(sums, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(nearby, "_derive", lambda *given: calls.append(derive(*given)))
    same(db.survey("s").regress(formula, family).coefficients, want)
    assert calls
