"""Runs the commands and code of the docs, page by page, in an empty folder.

`sh` and `python` blocks run, and a `toml` block that opens with `# name.toml` is saved under that
name. `console` blocks need hardware, the reader's own files or minutes, and are only parsed.
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import bioiface
from bioiface.cli.app import app
from docs.reference import generate
from tests.support import serial_rig, small

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = json.loads((ROOT / "tests/data/examples-v1.json").read_text(encoding="utf-8"))
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [(language, text) for language, text in found if language in languages]


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.mark.slow
@every_page
def test_the_examples_run(page, tmp_path, cli):
    run_blocks(blocks(page, "sh", "python", "toml"), tmp_path, cli)


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_the_examples_of_the_first_release_run(name, tmp_path, cli):
    run_blocks(RELEASED[name], tmp_path, cli)


def run_blocks(runnable, tmp_path, cli):
    for rig, need in (
        ("ni-emulated", small.needs_ni),
        ("serial-emulated", serial_rig.needs_emulator),
    ):
        if need.args[0] and any(rig in text for _, text in runnable):
            pytest.skip(need.kwargs["reason"])
    script = []

    def run_script():
        # A page's Python blocks build on each other until a command comes between them.
        if script:
            (tmp_path / "example.py").write_text("\n".join(script), encoding="utf-8")
            done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True)
            assert done.returncode == 0, done.stderr.decode()
            script.clear()

    for language, text in runnable:
        if language == "python":
            script.append(text)
        elif language == "sh":
            run_script()
            for program, *arguments in commands(text):
                assert program == "bioiface"
                cli(*arguments, cwd=tmp_path)
        elif name := re.match(r"# (\S+\.toml)\n", text):
            (tmp_path / name[1]).write_text(text, encoding="utf-8")
    run_script()


@every_page
def test_commands_that_cannot_run_here_still_exist(page):
    for _, text in blocks(page, "console"):
        for line in re.findall(r"^(?:\$ )?bioiface (.*)", text.replace("\\\n", " "), re.M):
            command, words = typer.main.get_command(app), line.split("#")[0].split()
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            flags = {flag for parameter in command.params for flag in parameter.opts}
            assert {word for word in words if word.startswith("--")} <= flags, line
    for module in re.findall(r"python -m (benchmarks\.\w+)", page.read_text(encoding="utf-8")):
        assert (ROOT / f"{module.replace('.', '/')}.py").exists(), module


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_every_key_has_a_meaning():
    page = generate.keys()
    assert "| `max_current_pa` | `1000` | > 0, ≤ 20,000 | The largest current" in page
    assert "### [board.inputs.NAME]" in page
    # The default preset's value, and not the field's own.
    assert "| `capacitance_pf` | `112` |" in page


def test_a_key_with_no_meaning_stops_the_reference():
    with pytest.raises(LookupError, match=r"Unexplained\.height_pa"):
        generate.meaning(Unexplained, "height_pa")


class Unexplained(bioiface.Settings):
    height_pa: float = 1.0


def test_every_argument_has_a_meaning():
    rows = [row for row in generate.commands().splitlines() if row.startswith("| `")]
    assert len(rows) > 50
    assert [row for row in rows if row.endswith("|  |")] == []
