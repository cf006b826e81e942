import pytest

from helen_dask.engine import plan, route


@pytest.fixture
def as_if_large(monkeypatch):
    """Small cubes then take the way of those that are searched during the first iteration."""
    monkeypatch.setattr(route, "_SMALL_BYTES", 0)


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(plan, "_KEPT_SHARE", 0)
