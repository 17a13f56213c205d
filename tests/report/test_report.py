import base64
import shutil
import sys
import tomllib
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import bioiface
from bioiface.ephys.quality import Finding
from bioiface.report import run_report
from bioiface.report.figures.trials import envelope, mean_rates, phase_figure
from bioiface.report.page import as_toml
from bioiface.scoring.sets import should_fire
from bioiface.store.records import Decision, Handover
from bioiface.tasks.loading import parse_protocol
from tests.support.made_runs import decoder, make_run, rejected

MARKUP = '<script>alert("é")</script> & $\\frac{$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.links = "", set(), []
        self.feed(path.read_text(encoding="utf-8"))
        self.figures = [base64.b64decode(link.partition(",")[2]) for link in self.links]
        self.labels = " ".join("".join(ElementTree.fromstring(f).itertext()) for f in self.figures)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def edit(record):
        if record.trial.scale_pa == 20:
            record = replace(record, min_vm_mv=-125.0, findings=(Finding("drift", "Slow.", False),))
        return [rejected(record), record] if record.trial.number == 3 else [record]

    path = tmp_path_factory.mktemp("runs") / "cell é $1$ & co"
    notes = [Decision(61.0, "set bias", "Rest has <b>moved</b>.", {"bias_pa": -12.0})]
    options = {"scales_pa": [4, 8, 20], "floor_pa": -300.0, "cell": "living"}
    return make_run(path, decoder(6, 10), edit=edit, entries=notes, notes=MARKUP, **options)


def test_a_runs_report(run):
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(matplotlib.rcParams)
        path = bioiface.write_report(run)
        assert dict(matplotlib.rcParams) == before
    page, saved = Page(path), sorted((run / "report-figures").iterdir())
    assert path == run / "report.html"
    assert [f.stem for f in saved] == ["accuracy", "health", "items", "phases", "spikes", "traces"]
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert sorted(page.figures) == sorted(file.read_bytes() for file in saved)
    assert not {"script", "b", "link"} & page.tags
    assert page.text.index("The living cell decoded") < page.text.index("Scores")
    facts = (MARKUP, run.name, "20 !", "-120 mV at 20 pA", "-300 pA", "played againThe seal broke.")
    for fact in (*facts, "drift32", "1:01set bias", "Rest has <b>moved</b>."):
        assert fact in page.text
    assert (
        "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()
    )


def test_the_settings_shown_are_those_played(run):
    opened = bioiface.load_run(run)
    shown = tomllib.loads(as_toml(opened.header.protocol))
    assert parse_protocol(shown, "report") == opened.protocol


def test_the_phase_figure_shows_the_cued_patch_coherent_at_the_target(run):
    opened = bioiface.load_run(run)
    records = sorted(opened.trials[:4], key=lambda record: record.trial.patch)
    lines = phase_figure(opened.plan, records).axes[1].lines[:4]
    target_s = records[0].trial.timeline.targets_s[0]
    coherence = [np.interp(target_s, *line.get_data()) for line in lines]
    assert [value > 0.99 for value in coherence] == [should_fire(record) for record in records]


def test_a_one_sample_spike_survives_thinning():
    vm_mv = np.full(52_501, -70.0)
    vm_mv[[777, 52_500]] = 30, -130
    times_s, kept_mv = envelope(vm_mv, 10_000)
    assert len(kept_mv) <= 2000
    assert (times_s[kept_mv.argmax()], kept_mv.max(), kept_mv.min()) == (0.0777, 30, -130)


def test_rates(run):
    trials = [record for record in bioiface.load_run(run).trials if record.trial.scale_pa == 8]
    assert run_report.rates_hz(trials)[0] == pytest.approx(2 / 3.25)
    assert run_report.rates_hz(trials)[1] == 0
    edges_s, rates_hz = mean_rates(trials, 5.25)
    assert np.diff(edges_s) @ rates_hz == pytest.approx(2 / 4)
    assert edges_s[rates_hz.argmax()] == pytest.approx(1.6)


def test_the_figures_are_public(run):
    scores = bioiface.score(run)
    figure = bioiface.plot_accuracy(scores)
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[4, 0], [8, 1], [20, 0]]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert bioiface.plot_spikes(str(run)).axes[0].get_title("left") == "Trials that should fire"
    with pytest.raises(bioiface.InputError, match=r"nothing for a figure of groups.*phases"):
        bioiface.plot_groups(scores)


def with_handover(record):
    return [replace(record, handovers=(Handover(1.0, 1.002),))]


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"played": 0}, "No whole set"),
        ({"played": 3}, "Trial 3, the last that was played"),
        ({"counts": decoder(99), "scales_pa": "auto"}, "never fired"),
        ({"task": "update", "repeats": 1}, "3: cleared"),
        ({"task": "gate", "gate": {"kind": "nand"}, "repeats": 1}, "1 01100%\n    1 100%"),
        ({"task": "relay", "repeats": 2, "edit": with_handover}, "2.00 ms at the median"),
    ],
)
def test_each_kind_of_run_has_a_report(tmp_path, options, shown):
    assert shown in Page(bioiface.write_report(make_run(tmp_path / "a", **options))).text


def test_lost_traces_cost_one_figure(run, tmp_path):
    shutil.copytree(run, tmp_path / "a", ignore=shutil.ignore_patterns("trials", "report*"))
    page = Page(bioiface.write_report(tmp_path / "a"))
    assert "A figure is missing" in page.text
    assert len(page.figures) == 5


def test_a_study_keeps_names_as_text(cli, tmp_path):
    for seed in range(4):
        path = tmp_path / ("a" if seed < 2 else "b") / str(seed)
        make_run(path, decoder(4 + seed, 9), seed=seed, scales_pa=[3, 5, 8, 12], repeats=1)
    done = cli("report", "--group", "$\\x$ <i>=a", "--group", "_ko=b", cwd=tmp_path)
    assert "study.html" in done.stdout
    page = Page(tmp_path / "study.html")
    assert "i" not in page.tags
    assert "_ko vs $\\x$ <i>" in page.text
    assert "$\\x$ <i> (n = 2)" in page.labels
    assert "_ko (n = 2)" in page.labels


def test_a_study_of_unlike_runs_has_a_report(tmp_path):
    groups = {
        "fixed": make_run(tmp_path / "fixed", repeats=1),
        "auto": make_run(tmp_path / "auto", repeats=1, scales_pa="auto"),
        "lost": [make_run(tmp_path / f"lost{played}", played=played) for played in (0, 1)],
    }
    text = Page(bioiface.write_report(groups, tmp_path / "all.html")).text
    assert "2 of 2 cells decoded" in text
    assert "not counted: lost0, lost1" in text
    assert "No whole set" in Page(bioiface.write_report(groups["lost"], tmp_path / "a.html")).text


def test_only_an_earlier_report_is_replaced(tmp_path):
    path = make_run(tmp_path / "a", played=0)
    (tmp_path / "thesis.html").write_text("mine")
    for out in (tmp_path / "thesis.html", path / "run.json", tmp_path):
        with pytest.raises(bioiface.InputError, match="name"):
            bioiface.write_report(path, out)
    assert (tmp_path / "thesis.html").read_text() == "mine"
    first = bioiface.write_report(path).read_bytes()
    assert bioiface.write_report(path).read_bytes() == first
