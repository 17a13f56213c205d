"""A run that is stopped and resumed on a bench."""

import pytest

import bioiface
from bioiface.scoring.sets import flaw
from tests.support.live_rig import SETS_OF_TWO, bench, recorded, without_waiting


def never_asked(question):
    pytest.fail(question)


def test_no_set_spans_a_break(tmp_path):
    recorded(tmp_path, stop_after=3)
    run = recorded(tmp_path, resume=True, confirm=never_asked)
    played = [(record.trial.number, record.sitting) for record in run.attempts]
    assert played == [(1, 1), (2, 1), (3, 1), (3, 2), (4, 2)]
    assert bioiface.score(run).to_json()["overall"]["sets"] == 2
    assert "break" in flaw([run.attempts[2], run.attempts[4]])


@pytest.mark.parametrize("cell", [{"rest_mv": -62, "reset_mv": -62}, {"resistance_mohm": 200}])
def test_another_cell_is_asked_about_before_any_trial(tmp_path, cell, caplog):
    recorded(tmp_path, stop_after=3)
    other, asked = bench(cell=cell), []
    # The second time too: the pulses of the refused cell are not what it is compared with.
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            recorded(tmp_path, other, resume=True, confirm=asked.append)
    assert (len(asked), len(bioiface.load_run(tmp_path).attempts)) == (2, 3)
    assert "Before the break the cell rested at -70 mV" in caplog.text
    run = recorded(tmp_path, other, resume=True, confirm=lambda question: True)
    assert "may be another cell" in next(d.reason for d in run.decisions if "cell" in d.action)


def test_a_new_junction_correction_is_not_taken_for_another_cell(tmp_path):
    recorded(tmp_path, stop_after=2)
    run = recorded(tmp_path, bench(junction_potential_mv=14), resume=True, confirm=never_asked)
    assert [run.amplifier(n)["junction_potential_mv"] for n in (2, 3)] == [0, 14]


def test_a_changed_note_is_stored_once(tmp_path):
    recorded(tmp_path, stop_after=2)
    for _ in range(2):
        run = recorded(tmp_path, protocol=SETS_OF_TWO | {"notes": "drug on"}, resume=True)
    assert ([note.text for note in run.notes], run.ending.status) == (["drug on"], "complete")


def test_a_rig_that_raises_its_own_error_still_gets_a_report(tmp_path):
    with without_waiting(), pytest.raises(bioiface.RunError, match="cable") as caught:
        bioiface.run(SETS_OF_TWO, bench(fails_after=2), tmp_path)
    assert f"Report: {tmp_path / 'report.html'}" in caught.value.__notes__
    assert "the cable came out" in (tmp_path / "report.html").read_text(encoding="utf-8")
