import pytest
from cellxr._source import pace


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr(pace, "FIRST_BACKOFF_SECONDS", 0.001)
