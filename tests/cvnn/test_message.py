from dataclasses import replace

import numpy as np
import pytest

from bioiface.base.errors import InputError
from bioiface.cvnn.message import ALPHABET, MAX_LETTERS, Ciphertext, MessageKey

KEY = MessageKey.generate(0)


@pytest.mark.parametrize("text", ["A", " ", ALPHABET, "  LLL  "])
def test_a_message_comes_back(text):
    assert KEY.decrypt(KEY.encrypt(text, 1)) == text


def test_a_long_message_survives_a_receiver_that_rounds_differently():
    rng = np.random.default_rng(2)
    text = "".join(rng.choice(list(ALPHABET), 100))
    nearly = replace(KEY, phases=KEY.phases + rng.normal(0, 1e-13, len(KEY.phases)))
    assert nearly.decrypt(KEY.encrypt(text, rng)) == text


def test_the_receiver_finds_times_that_the_sender_varied():
    ciphertext = KEY.encrypt(ALPHABET, 3)
    delays_s = [letter.time_s for letter in KEY.letters(ciphertext)] - ciphertext.times_s
    assert 0.45 < delays_s.min() < 0.7
    assert 1.3 < delays_s.max() < 1.55


def test_a_wrong_key_is_refused():
    with pytest.raises(InputError, match="of 11 letters did not appear"):
        MessageKey.generate(1).decrypt(KEY.encrypt("HELLO WORLD", 1))


def test_inputs_out_of_order_or_late_are_not_read():
    ciphertext = KEY.encrypt("HELLO", 1)
    for changed in (
        replace(ciphertext, inputs=ciphertext.inputs[::-1]),
        replace(ciphertext, times_s=ciphertext.times_s - 0.5),
    ):
        with pytest.raises(InputError, match="did not appear"):
            KEY.decrypt(changed)


def test_small_letters_come_back_as_capitals_with_a_warning(caplog):
    assert KEY.decrypt(KEY.encrypt("Hi", 1)) == "HI"
    assert "capitals" in caplog.text


@pytest.mark.parametrize("stray", ["1", "!", "é", "ß", "ı", "\n", "\u00a0"])
def test_a_character_outside_the_alphabet_is_named(stray):
    with pytest.raises(InputError, match="character 3 ") as caught:
        KEY.encrypt(f"AB{stray}")
    assert repr(stray) in str(caught.value)


@pytest.mark.parametrize("letters", [0, MAX_LETTERS + 1])
def test_a_message_of_the_wrong_size_is_refused(letters):
    with pytest.raises(InputError, match="from 1 to 1,000"):
        KEY.encrypt("A" * letters)


@pytest.mark.parametrize(
    ("time_s", "value"), [(0, 1), (1e9, 1), (np.nan, 1), (1, 0), (1, np.nan), (1, 1e30)]
)
def test_an_impossible_ciphertext_is_refused(time_s, value):
    with pytest.raises(InputError):
        Ciphertext(np.array([time_s]), np.full((1, 1080), value, complex))
