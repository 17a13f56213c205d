from pathlib import Path

import pytest

from bioiface.base import files
from bioiface.base.errors import RunError


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("report.html", "old")]


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_file_that_windows_holds_open_is_waited_for_then_named(tmp_path, monkeypatch, refusals):
    path, replace, tries = tmp_path / "report.html", Path.replace, iter(range(1000))
    path.write_text("old")

    def held_open(source, target):
        if next(tries) < refusals:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held_open)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    if refusals == 2:
        files.write_atomically(path, "new")
    else:
        with pytest.raises(RunError, match=r"report\.html.*Close it"):
            files.write_atomically(path, "new")
    assert path.read_text() == ("new" if refusals == 2 else "old")
