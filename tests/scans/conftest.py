import pytest

from bioiface.scans import report as scan_report


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing takes longer than these scans do, and has tests of its own."""
    monkeypatch.setattr(scan_report, "write_scan_report", lambda result: None)
