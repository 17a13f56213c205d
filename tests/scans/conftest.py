import pytest

from bioiface.scans import report as sweep_report


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing takes longer than these sweeps do, and has tests of its own."""
    monkeypatch.setattr(sweep_report, "write_sweep_report", lambda result: None)
