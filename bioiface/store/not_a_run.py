"""Says what a path is, when it was given as a run and is none."""

from pathlib import Path

_GIVE_A_RUN = "Give the folder that `run` or `clampex import` wrote."


def why_not_a_run(path: Path) -> str:
    """The cause and the fix."""
    if not path.exists():
        return f"no such run. {_GIVE_A_RUN}"
    if home := next((above for above in path.parents[:2] if (above / "run.json").is_file()), None):
        return f"this is part of a run. Give the run's folder: {home}"
    if path.is_file():
        return (
            f"this is a file, not a run folder. {_GIVE_A_RUN} "
            "A recording by itself is read by `bioiface spikes`."
        )
    if (path / "sweep.json").is_file():
        return (
            f"this is a sweep folder, not a run. Its scores are in {path / 'report.html'}. To "
            "print them or to finish it, repeat the sweep's command with this folder as --out, and "
            "--resume."
        )
    if (path / "manifest.json").is_file():
        return (
            "these are stimulus files, not a run. Record them, then make a run with "
            "`bioiface clampex import`."
        )
    if inside := min(path.glob("*/run.json"), default=None):
        return f"this is a folder of runs. Give one of them, such as {inside.parent}"
    return f"not a run folder: it holds no run.json. {_GIVE_A_RUN}"
