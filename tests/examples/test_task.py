import json


def test_a_labs_task_runs_by_name_and_outlives_its_package(lab, cli, tmp_path):
    (tmp_path / "pairs.toml").write_text('task = "coincidence"\nrepeats = 3\n', encoding="utf-8")
    assert json.loads(lab("check", "pairs.toml", "--json").stdout)["peak_current_pa"] == 900
    lab("run", "pairs.toml", "--out", "run")
    run = tmp_path / "run"
    assert "drew a spike was 6 ms" in (run / "report.html").read_text(encoding="utf-8")
    lab("export", run, "--csv", "with.csv")

    assert "is not known" in cli("check", tmp_path / "pairs.toml", status=2).stderr
    # A 3 ms pulse lifts this cell by 0.0139 mV a pA, so two reach 20 mV from about 830 pA.
    scores = json.loads(cli("score", run, "--json").stdout)
    assert [(row["scale_pa"], row["accuracy"]) for row in scores["scales"]] == [(600, 0), (900, 1)]
    (run / "report.html").unlink()
    cli("report", run)
    page = (run / "report.html").read_text(encoding="utf-8")
    assert "Coincidence detection" in page
    assert "cued" not in page.lower()
    cli("export", run, "--csv", tmp_path / "without.csv", "--nwb", tmp_path / "run.nwb")
    assert (tmp_path / "without.csv").read_bytes() == (tmp_path / "with.csv").read_bytes()
