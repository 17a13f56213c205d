"""The paper's message passing, with one chimera a letter. A demonstration, not cryptography.

The network, the alphabet and the timing below are public. Stored files depend on them.
"""

import logging
import math
import string
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import THRESHOLD, order_parameter, patch_slices
from bioiface.cvnn.targets import ItemStore, generator

log = logging.getLogger(__name__)

ALPHABET = string.ascii_uppercase + " "
NODES = 40 * len(ALPHABET)
MAX_LETTERS = 1000
# Two PCs round differently, and the difference triples with each letter. Unchecked, it would
# garble a message after about 30. So the network goes back to x(0) after this many.
BLOCK_LETTERS = 12

_PATCHES = patch_slices(NODES, len(ALPHABET))
_FREQUENCIES_HZ = (5.0, 15.0)
_DELAYS_S = (0.5, 1.5)  # from an input to its letter
_PAUSES_S = (0.1, 0.5)  # from a letter to the next input
_LONGEST_S = _DELAYS_S[1] + _PAUSES_S[1]
_INPUT_SIZES = (1e-12, 1e12)
# A letter's patch stays above _LETTER_ORDER for about 0.2 s.
_SCAN_S = 0.04
_LETTER_ORDER = 0.9


@dataclass(frozen=True, eq=False)
class Ciphertext:
    """Row j of `inputs` multiplies the state, node by node, at `times_s[j]`."""

    times_s: Floats
    inputs: Complexes

    def __post_init__(self) -> None:
        letters = len(self.times_s)
        if not 1 <= letters <= MAX_LETTERS or self.inputs.shape != (letters, NODES):
            raise InputError(
                f"a ciphertext needs 1 to {MAX_LETTERS} times, and {NODES} values for each."
            )
        if not np.all((self.gaps_s > 0) & (self.gaps_s < _LONGEST_S + _SCAN_S)):
            raise InputError(f"input times must rise, by at most {_LONGEST_S:g} s at a step.")
        sizes = np.abs(self.inputs)
        if not np.all((sizes > _INPUT_SIZES[0]) & (sizes < _INPUT_SIZES[1])):
            raise InputError("an input is zero, huge or not a number.")

    @property
    def gaps_s(self) -> Floats:
        return np.diff(self.times_s, prepend=0.0)


class Letter(NamedTuple):
    """The most coherent patch between two inputs. It is clear if it stands out alone."""

    symbol: str
    time_s: float
    clear: bool


@checked
@dataclass(frozen=True, eq=False)
class MessageKey:
    """The secret that the sender and the reader of a message share. It is no cryptography.

    Parameters
    ----------
    frequency_hz : float
        The network's ω is 2π times this.
    phases : array
        The network starts at exp(i `phases`).

    Examples
    --------
    >>> key = bioiface.MessageKey.generate(seed=1)
    >>> key.decrypt(key.encrypt("HI", seed=2))
    'HI'
    """

    frequency_hz: float
    phases: Floats

    def __post_init__(self) -> None:
        low_hz, high_hz = _FREQUENCIES_HZ
        if not low_hz <= self.frequency_hz <= high_hz:
            raise InputError(f"a key's frequency_hz must be from {low_hz:g} to {high_hz:g}.")
        if np.shape(self.phases) != (NODES,) or not np.isfinite(self.phases).all():
            raise InputError(f"a key needs {NODES} finite phases.")

    @classmethod
    @checked
    def generate(cls, seed: int | np.random.Generator | None = None) -> Self:
        rng = generator(seed)
        return cls(rng.uniform(*_FREQUENCIES_HZ), rng.uniform(-np.pi, np.pi, NODES))

    @cached_property
    def network(self) -> Network:
        return Network(NODES, epsilon=45.0, phi=1.55, frequency_hz=self.frequency_hz, alpha=1.0)

    @checked
    def encrypt(self, text: str, seed: int | np.random.Generator | None = None) -> Ciphertext:
        items, rng = _items_of(text), generator(seed)
        delays_s = rng.uniform(*_DELAYS_S, len(items))
        gaps_s = np.append(1.0, delays_s[:-1]) + rng.uniform(*_PAUSES_S, len(items))
        times_s = np.cumsum(gaps_s)
        store, state = ItemStore(self.network, _PATCHES), self._initial
        # Single precision halves the file. The sender goes on from what the receiver will get.
        inputs = np.empty((len(items), NODES), np.complex64)
        for position, gap_s in enumerate(np.diff(times_s, prepend=0.0)):
            state = self._before_input(position, state, gap_s)
            wanted = store.showing(items[position], delays_s[position], 0.0, rng)
            inputs[position] = wanted / state
            state = state * inputs[position]
        return Ciphertext(times_s, inputs)

    @checked
    def decrypt(self, ciphertext: Ciphertext) -> str:
        """The message. Refuses if any letter fails to appear, as under a wrong key."""
        letters = self.letters(ciphertext)
        if missing := sum(not letter.clear for letter in letters):
            raise InputError(
                f"{missing} of {len(letters)} letters did not appear in the network. "
                "Use the key that the message was encrypted with."
            )
        return "".join(letter.symbol for letter in letters)

    @checked
    def letters(self, ciphertext: Ciphertext) -> list[Letter]:
        """What the receiver finds by watching the network. No target time is known to it."""
        watched_s = [*ciphertext.gaps_s[1:], _LONGEST_S]
        found = []
        for state, start_s, span_s in zip(
            self.states_after_inputs(ciphertext), ciphertext.times_s, watched_s, strict=True
        ):
            blocks = self.network.trajectory(state, 0.0, 1 / _SCAN_S, math.ceil(span_s / _SCAN_S))
            orders = np.concatenate([order_parameter(block, _PATCHES) for block in blocks])
            step, patch = divmod(int(orders.argmax()), len(_PATCHES))
            second, first = np.sort(orders[step])[-2:]
            clear = bool(first > _LETTER_ORDER and second <= THRESHOLD)
            found.append(Letter(ALPHABET[patch], float(start_s + step * _SCAN_S), clear))
        return found

    def states_after_inputs(self, ciphertext: Ciphertext) -> Iterator[Complexes]:
        state = self._initial
        for position, gap_s in enumerate(ciphertext.gaps_s):
            state = self._before_input(position, state, gap_s)
            state = state * ciphertext.inputs[position]
            yield state

    @property
    def _initial(self) -> Complexes:
        return np.exp(1j * np.asarray(self.phases, dtype=float))

    def _before_input(self, position: int, state: Complexes, gap_s: float) -> Complexes:
        return self.network.evolve(state if position % BLOCK_LETTERS else self._initial, gap_s)


def _items_of(text: str) -> list[int]:
    if not 1 <= len(text) <= MAX_LETTERS:
        raise InputError(
            f"the message has {len(text):,} characters. Give from 1 to {MAX_LETTERS:,}, and "
            "send a longer one in parts."
        )
    for position, character in enumerate(text, start=1):
        if character not in ALPHABET + string.ascii_lowercase:
            raise InputError(
                f"character {position} of the message, {character!r}, is not in the alphabet. "
                "Use only A to Z and the space: spell numbers out and drop punctuation."
            )
    if text != text.upper():
        log.warning("The alphabet has only capitals, so the message will be read in capitals.")
    return [ALPHABET.index(character) + 1 for character in text.upper()]
