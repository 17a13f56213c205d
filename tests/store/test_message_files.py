import base64
import hashlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bioiface.base.errors import InputError
from bioiface.cvnn.message import MessageKey
from bioiface.cvnn.network import Network
from bioiface.store.message_files import read_ciphertext, read_key, write_ciphertext, write_key

READERS = {"key": read_key, "ciphertext": read_ciphertext}
json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clé secrète")
    key = MessageKey.generate(0)
    write_key(folder / "key", key)
    write_ciphertext(folder / "ciphertext", key.encrypt("HI", 0))
    return folder


def decrypt_with(folder, kind, content):
    """Reads the message, with `content` in place of one of the two files."""
    changed = folder / "changed"
    changed.write_bytes(content)
    key, ciphertext = (READERS[k](changed if k == kind else folder / k) for k in READERS)
    return key.decrypt(ciphertext)


def sealed(document):
    document = {name: value for name, value in document.items() if name != "sha256"}
    checksum = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
    return json.dumps({**document, "sha256": checksum}).encode()


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_reads_the_same(folder, kind, encoding):
    text = (folder / kind).read_text(encoding="ascii").replace("\n", "\r\n")
    assert decrypt_with(folder, kind, text.encode(encoding)) == "HI"


def test_version_1_written_from_its_description_reads(folder):
    key = json.loads((folder / "key").read_bytes())
    network = Network(1080, 45.0, 1.55, key["frequency_hz"], 1.0)
    rng, rows = np.random.default_rng(0), []
    for position in range(13):
        if position % 12 == 0:
            state = np.exp(1j * np.array(key["phases"]))
        target = np.exp(1j * rng.uniform(-np.pi, np.pi, 1080))
        target[40 * position : 40 * (position + 1)] = 1
        before = network.evolve(state, 1.25)
        row = (network.evolve(target, -1.0) / before).astype("<c8")
        state = before * row
        rows.append(base64.b64encode(row.tobytes()).decode())
    times_s = [1.25 * count for count in range(1, 14)]
    document = {"format": "bioiface message ciphertext", "version": 1, "times_s": times_s}
    assert (
        decrypt_with(folder, "ciphertext", sealed({**document, "inputs": rows})) == "ABCDEFGHIJKLM"
    )


@pytest.mark.parametrize("kind", READERS)
def test_damaged_bytes_are_refused_or_harmless(folder, kind):
    clean, rng, refused = (folder / kind).read_bytes(), np.random.default_rng(0), 0
    for attempt in range(150):
        # Half of the damage goes to the head, where the format and the version are.
        at, junk = rng.integers(len(clean) if attempt % 2 else 100), rng.bytes(rng.integers(1, 4))
        damaged = (clean[:at], clean[:at] + junk + clean[at + 1 :], clean[:at] + clean[at + 7 :])
        try:
            assert decrypt_with(folder, kind, damaged[attempt % 3]) == "HI"
        except InputError as error:
            assert str(folder / "changed") in str(error)
            refused += 1
    assert refused > 140


@pytest.mark.parametrize(
    ("kind", "field"),
    [("key", "phases"), ("key", "format"), ("ciphertext", "times_s"), ("ciphertext", "inputs")],
)
@given(value=json_values)
def test_a_wrong_field_under_a_right_checksum_is_refused(folder, kind, field, value):
    document = json.loads((folder / kind).read_bytes())
    with pytest.raises(InputError):
        decrypt_with(folder, kind, sealed({**document, field: value}))


@pytest.mark.parametrize("content", [b"", b"[]", b"null", b"[" * 100_000, b"9" * 5000, b"\xff\0\1"])
def test_another_kind_of_file_is_refused(folder, content):
    with pytest.raises(InputError, match="changed"):
        decrypt_with(folder, "key", content)


def test_swapped_files_and_a_newer_version_are_named(folder):
    with pytest.raises(InputError, match="is a ciphertext, not a key"):
        read_key(folder / "ciphertext")
    document = json.loads((folder / "key").read_bytes())
    assert decrypt_with(folder, "key", sealed(document)) == "HI"
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        decrypt_with(folder, "key", sealed({**document, "version": 2}))


def test_a_key_is_never_overwritten(folder):
    before = (folder / "key").read_bytes()
    with pytest.raises(InputError, match="already exists"):
        write_key(folder / "key", MessageKey.generate(1))
    assert (folder / "key").read_bytes() == before
