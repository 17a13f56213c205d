"""Names and wildcards, by Windows' rules on any system."""

from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest

from bioiface.base import files
from bioiface.base.errors import InputError, RunError
from bioiface.store.folder import building_folder


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("what?.toml", "holds '.'"),
        (r"runs\12:30\a", "holds ':'"),
        ("con.toml", "for a device"),
        (r"C:\data\COM1 .tar.gz", "for a device"),
        ("runs\\cell 2 ", "ends in a space"),
        (r"runs.\a", "ends in a space or a dot"),
        ("a" * 300, "is longer than"),
    ],
)
def test_a_name_that_windows_cannot_have_is_blamed(name, words):
    with pytest.raises(InputError, match=f"the name .*{words}"):
        files.require_name(PureWindowsPath(name), on_windows=True)


@pytest.mark.parametrize(
    "name",
    [r"C:\Zoë\cell [1]\control.toml", r"\\nas\lab\com10", r"..\.a", r"\\?\D:\console", "D:a"],
)
def test_ordinary_windows_names_pass(name):
    files.require_name(PureWindowsPath(name), on_windows=True)


def test_other_systems_keep_their_freedom():
    files.require_name(PurePosixPath("what?/con/12:30 "), on_windows=False)


def test_wildcards_keep_numbers_in_order_and_brackets_as_they_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("cell_10", "cell_9", "cell1", "cell[1]", "cell[1]b"):
        Path(name).mkdir()
    given = ["cell[1]", "cell_*", "cell[1]?", "absent"]
    found = [path.name for path in files.expand_wildcards(given)]
    assert found == ["cell[1]", "cell_9", "cell_10", "cell[1]b", "absent"]
    with pytest.raises(InputError, match="nothing matches"):
        files.expand_wildcards(["mouse*"])


@pytest.mark.parametrize("is_there", [False, True])
@pytest.mark.parametrize("refusals", [2, 100])
def test_a_staged_folder_that_is_held_arrives_whole_or_not_at_all(
    tmp_path, monkeypatch, is_there, refusals
):
    out, rename, tries = tmp_path / "out", Path.rename, iter(range(1000))
    if is_there:
        out.mkdir()

    def held_open(source, target):
        if source.name != "a" and next(tries) < refusals:
            raise PermissionError(13, "Access is denied")
        return rename(source, target)

    def build():
        with building_folder(out) as folder:
            (folder / "a").touch()
            (folder / "b").touch()

    monkeypatch.setattr(Path, "rename", held_open)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    if refusals == 2:
        build()
        assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "b", "out"]
    else:
        with pytest.raises(RunError, match="Close it"):
            build()
        assert list(tmp_path.rglob("*")) == ([out] if is_there else [])
