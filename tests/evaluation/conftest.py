import pytest


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes seconds. The tests that go without this check it."""
    monkeypatch.setattr("torchleo.evaluation.stored.kinds_of", lambda results: [])
