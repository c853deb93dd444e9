import pytest
from both_ways import add

import survsql
from survsql.resident import keeping, versions


@pytest.fixture(autouse=True)
def answered(monkeypatch):
    """The handovers that memory has answered."""
    seen, answer = [], keeping.ResidentWeights.answer
    monkeypatch.setattr(versions, "SETTLING_SECONDS", 0)
    monkeypatch.setattr(keeping, "_BATCH_ROWS", 2048)

    def noted(weights, handover, params):
        found = answer(weights, handover, params)
        seen.append(handover)
        return found

    monkeypatch.setattr(keeping.ResidentWeights, "answer", noted)
    return seen


@pytest.fixture
def db(tmp_path):
    with survsql.connect(tmp_path / "s.duckdb") as db:
        add(db)
        yield db
