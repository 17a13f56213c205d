"""Follows each tutorial in an empty folder, and holds what it shows against what comes out.

A `text` block is the output of the block before it. With BIOIFACE_REWRITE_TUTORIALS=1, those
blocks and the pictures are written afresh.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import small
from tests.test_docs import commands

FOLDER = Path(__file__).parents[1] / "docs/tutorials"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
END = "-- end of block --"


def outputs(text, folder, cli):
    """What each `sh` and `python` block prints. The Python blocks share one process."""
    blocks, printed = BLOCK.findall(text), {}
    scripts = [index for index, (language, _) in enumerate(blocks) if language == "python"]
    for index, (language, code) in enumerate(blocks):
        if language == "toml":
            (folder / code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        elif language == "sh":
            done = [cli(*words[1:], cwd=folder, encoding="utf-8") for words in commands(code)]
            printed[index] = "".join(each.stdout for each in done)
        elif scripts and index == scripts[-1]:
            script = f"print({END!r})\n".join(blocks[each][1] for each in scripts)
            done = subprocess.run(
                [sys.executable, "-c", script], cwd=folder, capture_output=True, encoding="utf-8"
            )
            assert done.returncode == 0, done.stderr
            printed |= dict(zip(scripts, done.stdout.split(f"{END}\n"), strict=True))
    return [printed[index - 1] for index, (kind, _) in enumerate(blocks) if kind == "text"]


@pytest.mark.parametrize(
    "name", ["first-experiment", pytest.param("patching-day", marks=small.needs_ni), "own-task"]
)
def test_a_tutorial_shows_what_comes_out(name, tmp_path, cli, monkeypatch):
    monkeypatch.setenv("PYTHONUTF8", "1")
    monkeypatch.setenv("COLUMNS", "100")
    page = FOLDER / f"{name}.md"
    text = page.read_text(encoding="utf-8")
    real = [re.sub(r" +$", "", each, flags=re.M) for each in outputs(text, tmp_path, cli)]
    pictures = re.findall(r"\]\(([\w-]+\.png)\)", text)
    assert real and all((tmp_path / picture).exists() for picture in pictures)
    if os.environ.get("BIOIFACE_REWRITE_TUTORIALS"):
        fresh = iter(real)
        text = BLOCK.sub(lambda b: f"```text\n{next(fresh)}```" if b[1] == "text" else b[0], text)
        page.write_text(text, encoding="utf-8")
        for picture in pictures:
            shutil.copy(tmp_path / picture, FOLDER)
    shown = [code for language, code in BLOCK.findall(text) if language == "text"]
    assert [each.replace("\\", "/").split() for each in real] == [each.split() for each in shown]
