import pytest


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def without_a_forecast(monkeypatch):
    """It takes a second to time this machine, and gives no advice."""
    monkeypatch.setattr("wellspec._screen.forecast", lambda *_: [])
