"""Decides whether each sweep of a recording holds the stimulus that was planned for it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.clampex.matching import Response

# In units of what chance explains.
_DECISIVE, _FAINT = 30.0, 4.0
# A rival stimulus must also explain this much more than a sweep's own, since no cell is exactly as
# the regression has it, and this share of the sweep, since an artefact matches a little of any.
_RIVAL_LEAD, _RIVAL_SHARE = 0.1, 0.05
_SWEEPS_COMPARED = 24
_VISIBLE_SHARE = 0.02
_FOLLOWING_SHARE, _CLEAR_SHARE = 0.35, 0.8


@dataclass(frozen=True)
class Mismatch:
    """A cause and its fix. Unless it is `fatal`, it only rejects its `sweeps`, counted from 0."""

    sweeps: Sequence[int]
    message: str
    fatal: bool = True


class Match:
    """One sweep against its own stimulus, that stimulus at other times, and the file's others."""

    def __init__(self, response: Response, stimuli: Floats, index: int, slack_bins: int) -> None:
        self.response, self.index = response, index
        own = stimuli[index]
        self.fit = response.fit(own)
        self.products = response.products(own)
        # Fast firing hides all but the edges of a step, and those cannot give its size.
        self.shows_size = bool(self.products[2, 2] > _VISIBLE_SHARE * len(own) * own.var())
        by_delay, by_column = response.explained_by_delay(own), response.explained_by_each(stimuli)
        within_slack = float(by_delay[np.r_[-slack_bins : slack_bins + 1]].max())
        on_time = max(self.fit.explained, within_slack)
        delay = int(by_delay.argmax())
        delay -= len(by_delay) * (2 * delay >= len(by_delay))
        # Columns of one waveform at several scales tie: take the nearest.
        tied = np.flatnonzero(by_column >= (1 - 1e-6) * by_column.max())
        self.columns = sorted(map(int, tied), key=lambda column: abs(column - index))
        is_delayed = by_delay[delay] > by_column.max()
        rival = response.fit(_delayed(own, delay) if is_delayed else stimuli[self.columns[0]])
        lead = rival.explained - on_time
        # A recorded current is explained almost wholly, so any lead that halves the rest counts.
        margin = min(_RIVAL_LEAD * rival.explained, (response.energy - on_time) / 2)
        self.is_wrong = bool(
            lead > max(_DECISIVE * rival.chance, margin, 1e-3 * response.energy)
            and rival.explained > _RIVAL_SHARE * response.energy
        )
        self.is_best = bool(lead < max(margin, 1e-6 * response.energy) and on_time > 0)
        self.is_sure = self.is_best and self.fit.evidence > _DECISIVE
        self.delay_bins = delay if is_delayed else 0
        self.best = rival if self.is_wrong else self.fit


@dataclass(frozen=True)
class Comparison:
    """A recording against the stimulus file `name`. `healthy` sweeps passed the quality checks."""

    name: str
    matches: Sequence[Match]
    healthy: Sequence[bool]
    bin_s: float

    @cached_property
    def wrong(self) -> list[Match]:
        return [match for match in self.matches if match.is_wrong]

    @cached_property
    def agreement(self) -> float:
        """The share of sweeps that nothing explains better than their own stimulus.

        Only those that could be scored count, and none could in a dead cell's file.
        """
        judged = [match.is_best for match in self.matches if self.healthy[match.index]]
        return float(np.mean(judged)) if judged else 1.0

    @property
    def is_clear(self) -> bool:
        return not self.wrong and self.agreement >= _CLEAR_SHARE

    def better_file(self, others: Iterable[tuple[str, Floats]]) -> str | None:
        """The name of another stimulus file that explains the recording, column for column."""
        matches = [match for match in self.matches if self.healthy[match.index]] or self.matches
        best_name, best_lead = None, 0.0
        for name, stimuli in others:
            shared = [m for m in matches if m.index < len(stimuli)][:_SWEEPS_COMPARED]
            fits = [(m, m.response.fit(stimuli[m.index])) for m in shared]
            leads = [(fit.explained - m.best.explained) / m.response.energy for m, fit in fits]
            evidence = [(fit.explained - m.fit.explained) / fit.chance for m, fit in fits]
            # Where the same waveform is also in this file, the two explanations tie.
            lead = float(np.mean(leads)) + 1e-3 if fits else 0.0
            if lead > best_lead and np.median(evidence) > _FAINT and sum(evidence) > _DECISIVE:
                best_name, best_lead = name, lead
        return best_name

    def mismatch(self) -> Mismatch | None:
        """What is wrong, given that no other file explains the recording."""
        everything = range(len(self.matches))
        doubted = [match for match in self.matches if not match.is_best]
        if self.agreement < _FOLLOWING_SHARE:
            return Mismatch(
                everything,
                self._pattern(doubted)
                or f"its sweeps do not follow {self.name}, or any other file of this export. Check "
                "that the folder is the export that was played, that Clampex had the sheet's "
                "sampling rate, and that the amplifier's external command was on.",
            )
        if not self.wrong:
            return None
        message = self._pattern(self.wrong) or self._describe(self.wrong[0], len(self.wrong))
        return Mismatch([match.index for match in doubted], message)

    def _pattern(self, suspects: Sequence[Match]) -> str | None:
        """One cause for at least half of the suspects."""
        delayed = [match for match in suspects if match.delay_bins]
        moved = [match for match in suspects if not match.delay_bins]
        steps = Counter(column - match.index for match in moved for column in match.columns)
        columns = Counter(column for match in moved for column in match.columns)
        delays = Counter(match.delay_bins + near for match in delayed for near in (-1, 0, 1))
        enough = max(3, len(suspects) / 2)
        if steps and steps.most_common(1)[0][1] >= enough:
            step = max(sorted(steps, key=abs), key=steps.__getitem__)
            first = next(match for match in moved if match.index + step in match.columns)
            return (
                f"its sweeps are shifted: from sweep {first.index + 1} on, each holds the stimulus "
                f"that {self.name} has {abs(step)} {'later' if step > 0 else 'earlier'}. Import "
                "the recording as Clampex saved it, with no sweep removed or added, and check "
                "that the Stimulus File dialog skips no sweep."
            )
        if columns and columns.most_common(1)[0][1] >= enough:
            return (
                f"column {columns.most_common(1)[0][0] + 1} of {self.name} was played again and "
                "again. Choose all sweeps in Clampex's Stimulus File dialog, and record again."
            )
        for delay, count in delays.most_common(1):
            if count >= enough:
                return self._describe(
                    next(m for m in delayed if abs(m.delay_bins - delay) < 2), count
                )
        return None

    def _describe(self, first: Match, count: int) -> str:
        which = f"sweep {first.index + 1}" + (f" (one of {count})" if count > 1 else "")
        if first.delay_bins:
            return (
                f"{which} is shifted in time: its stimulus comes about "
                f"{1e3 * abs(first.delay_bins) * self.bin_s:.0f} ms "
                f"{'late' if first.delay_bins > 0 else 'early'}. Import the recording uncut, and "
                "check Clampex's trigger and sweep duration against the sheet."
            )
        return (
            f"{which} is out of order: it holds the stimulus of sweep {first.columns[0] + 1} of "
            f"{self.name}. Import the recording as Clampex saved it, with no sweep moved."
        )


def _delayed(stimulus: Floats, bins: int) -> Floats:
    padded = np.pad(stimulus, abs(bins))
    return padded[abs(bins) - bins :][: len(stimulus)]
