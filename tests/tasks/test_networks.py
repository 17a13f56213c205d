import io

import numpy as np
import pandas as pd
import pytest
from pynwb import NWBHDF5IO

import bioiface
from bioiface.clampex.manifest import read_manifest
from bioiface.cvnn.readout import patch_of
from bioiface.cvnn.topologies import small_world
from bioiface.display.messages import Message, read_messages, write_message
from bioiface.display.scene import Scene
from bioiface.tasks.matrix_file import Matrix
from bioiface.tasks.network_task import NetworkSettings

SMALL = np.array([[0, 0.5, 0.25], [0.5, 0, 1], [0.25, 1, 0]])
NAMED = pd.DataFrame(SMALL, index=list("abc"), columns=list("abc"))
SHORT = """task = "memory"
repeats = 1
scales_pa = [16]
targets = "quiet"
timing = { asynchrony_s = 0.0, baseline_s = 0.1, silence_s = 0.1 }
memory = { items = 2, delay_s = 0.3 }
network = { matrix = "a.npy" }
"""


def network_of(**keys):
    return bioiface.Plan(
        bioiface.load_protocol({"task": "memory", "memory": {"items": 2}, "network": keys})
    ).network


@pytest.mark.parametrize(
    "content",
    [
        b"0 .5 .25\n.5 0 1\n.25 1 0\n",
        "Weights, Hz\r\n\r\n0;0,5;0,25;\r\n0,5;0;1;\r\n0,25;1;0;\r\n".encode("utf-8-sig"),
        NAMED.to_csv(sep="\t", decimal=",").encode("utf-16"),
        NAMED.to_csv(index=False).encode(),
        pd.DataFrame(SMALL).to_csv().encode(),
        pd.DataFrame(SMALL).to_csv(index=False).encode(),
    ],
)
def test_a_matrix_is_read_as_people_save_it(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert Matrix.of("a.csv", tmp_path).values.tolist() == SMALL.tolist()


def test_numbers_that_name_the_nodes_are_never_weights(tmp_path):
    weights, ids = small_world(12, 4, 0.2, 3), 1000 + 3 * np.arange(12)
    table = pd.DataFrame(weights, ids, ids)
    table.to_csv(tmp_path / "a.csv")
    assert Matrix.of("a.csv", tmp_path).values == pytest.approx(weights)
    table.to_csv(tmp_path / "a.csv", index_label="0")
    with pytest.raises(bioiface.InputError, match="the nodes' numbers"):
        Matrix.of("a.csv", tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "0,1,2\n1,0,2\n", "a.csv: the matrix is not square"),
        ("a.csv", "0,1,2\n1,nan,2\n2,2,0\n", "NaN or infinity, first at row 2, column 2"),
        ("a.csv", "0,,2\n1,0,2\n2,2,0\n", "row 1, column 2"),
        ("a.csv", "NA,3,2\n1,0,2\n2,2,0\n", "row 1, column 1"),
        ("a.csv", "0,1,2\n1,0,\n2,2,0\n", "row 2, column 3"),
        ("a.csv", "", "a.csv"),
        ("a.mat", "0", ".npy or CSV"),
        ("a.npy", "0,1\n1,0\n", "numpy.save"),
    ],
)
def test_a_bad_matrix_file_is_refused_with_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content, encoding="utf-8")
    with pytest.raises(bioiface.InputError, match=cause):
        network_of(matrix=str(tmp_path / name))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"topology": "sheet", "nodes": 321}, "Try 324"),
        ({"topology": "sheet", "matrix": SMALL}, "Remove one"),
        ({"nodes": 321, "matrix": SMALL}, "has 3 rows"),
        ({"rewiring": 0.3}, "small-world"),
        ({"nodes": 40, "frequency_hz": [9, 10]}, "2 values for 40 nodes"),
        ({"frequency_hz": [9, 0, 9, 9]}, "over 0"),
    ],
)
def test_network_keys_that_disagree_are_refused(keys, cause):
    with pytest.raises(bioiface.InputError, match=cause):
        network_of(**keys)


@pytest.mark.parametrize("task", ["memory", "update", "gate", "relay", "sequence"])
@pytest.mark.parametrize(
    "network",
    [
        {"topology": "sheet", "nodes": 196},
        {"nodes": 160, "frequency_hz": np.linspace(9.5, 10.5, 160).tolist()},
    ],
)
def test_every_task_shows_its_answers_on_other_networks(task, network):
    table = {"delay_s": 0.5} | ({} if task == "gate" else {"items": 4})
    table |= {"update": {"sequence": [2, 4]}, "relay": {"sequence": [3]}}.get(task, {})
    table |= {"order": [4, 1]} if task == "sequence" else {}
    values = {"task": task, task: table, "network": network, "timing": {"asynchrony_s": 0}}
    plan = bioiface.Plan(bioiface.load_protocol(values))
    for slot in plan.slots[0]:
        states = plan.states(0, 1, plan.timeline.targets_s, slot.episode)
        shown = bioiface.order_parameter(states, [patch_of(slot.nodes)])[:, 0] > 0.7
        assert shown.tolist() == [window.should_fire for window in slot.windows[: len(shown)]]


def test_folders_keep_the_matrix_that_lay_beside_the_protocol(tmp_path):
    matrix, protocol = small_world(60, 6, 0.2, 3), tmp_path / "p.toml"
    np.save(tmp_path / "a.npy", matrix)
    protocol.write_text(SHORT, encoding="utf-8")
    bioiface.run(protocol, "lif", tmp_path / "run")
    vary = {"network.phi": [1.55, 1.56]}
    scanned = bioiface.scan(protocol, "lif", tmp_path / "scan", vary=vary).to_json()
    bioiface.export_clampex(protocol, tmp_path / "atf")
    np.save(tmp_path / "a.npy", matrix / 2)
    with pytest.raises(bioiface.InputError, match=r"network\.matrix"):
        bioiface.run(protocol, "lif", tmp_path / "run", resume=True)

    (tmp_path / "a.npy").unlink()
    NetworkSettings.build.cache_clear()
    run = bioiface.run(protocol, "lif", tmp_path / "run", resume=True)
    assert run.plan.network == bioiface.Network(matrix=matrix)
    assert read_manifest(tmp_path / "atf")[1].network == run.plan.network
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1
    min((tmp_path / "scan" / "parts").iterdir()).unlink()
    again = bioiface.scan(protocol, "lif", tmp_path / "scan", vary=vary, resume=True)
    assert again.to_json() == scanned
    bioiface.export_nwb(run.path, tmp_path / "whole.nwb")
    with NWBHDF5IO(tmp_path / "whole.nwb") as file:
        np.testing.assert_array_equal(file.read().get_scratch("network_matrix"), matrix)
    np.save(run.path / "matrix.npy", matrix / 2)
    NetworkSettings.build.cache_clear()
    assert "matrix.npy: has been changed" in bioiface.write_report(run.path).read_text("utf-8")
    assert "matrix.npy: has been changed" in bioiface.recover(run.path)[0]
    (run.path / "matrix.npy").unlink()
    assert bioiface.score(run.path).to_json()["overall"]["accuracy"] == 1
    bioiface.export_csv(run.path, tmp_path / "run.csv")
    bioiface.export_nwb(run.path, tmp_path / "run.nwb")
    assert len(bioiface.summarise_recording(run.path).sweeps) == len(run.trials)


def test_the_live_window_is_given_the_matrix():
    pipe, scene = io.BytesIO(), Scene()
    network = {"frequency_hz": (9.0, 10.0, 11.0)}
    write_message(pipe, Message("run", {"rate_hz": 1e4, "network": network}, (SMALL,)))
    scene.take(next(read_messages(io.BytesIO(pipe.getvalue()))))
    assert scene.network == bioiface.Network(matrix=SMALL, **network)
