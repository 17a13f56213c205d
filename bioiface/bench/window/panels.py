"""The window's readout, its form of a cell's details, and its list of sweeps and notes."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from bioiface.bench.window.plots import BLUE, GREY, INK, RED

Qt = QtCore.Qt
GREEN = "#007a59"
_OUTCOME_COLOURS = {"right": GREEN, "wrong": "#b34d00", "rejected": GREY, "": INK}
_FIELDS = {
    "experimenters": ("Experimenters", "Last, First; Last, First"),
    "subject.id": ("Animal", ""),
    "subject.species": ("Species", "in Latin, as in Mus musculus"),
    "subject.sex": ("Sex", "M, F, U or O"),
    "subject.age_days": ("Age (days)", ""),
    "subject.genotype": ("Genotype", ""),
    "cell.location": ("Brain area", ""),
    "cell.slice": ("Slice", "plane and thickness"),
    "cell.description": ("Cell type", ""),
    "cell.temperature_c": ("Temperature (°C)", ""),
    "solutions.internal": ("Internal solution", ""),
    "solutions.external": ("External solution", ""),
    "solutions.drugs": ("Drugs", ""),
}


def label(text: str = "", style: str = "", wraps: bool = False) -> Any:
    """Whatever it is given stays plain text."""
    made = QtWidgets.QLabel(text)
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setStyleSheet(style)
    made.setWordWrap(wraps)
    # A long text must never widen the window.
    made.setMinimumWidth(1)
    return made


class Readout(QtWidgets.QFrame):
    """One value large enough to read from the microscope, and up to three more."""

    def __init__(self) -> None:
        super().__init__(objectName="card")
        self.name, self.stage = label(style="font-size: 17px"), label(style="font: bold 15px")
        self.value = label(style="font: bold 56px")
        self.rows = [
            (label(style="font-size: 16px"), label(style="font: bold 21px")) for _ in "abc"
        ]
        grid = QtWidgets.QGridLayout(self)
        grid.setVerticalSpacing(1)
        for row, (left, right) in enumerate([(self.name, self.stage), *self.rows]):
            right.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            grid.addWidget(left, row + 1 if row else 0, 0)
            grid.addWidget(right, row + 1 if row else 0, 1)
        grid.addWidget(self.value, 1, 0, 1, 2)

    def show_values(
        self, stage: str, values: Sequence[Sequence[str]], is_bad: bool = False
    ) -> None:
        self.stage.setText(stage)
        self.stage.setStyleSheet(f"font: bold 15px; color: {RED if is_bad else BLUE}")
        padded = [*values, *[("", "")] * 4]
        for (left, right), texts in zip(
            [(self.name, self.value), *self.rows], padded, strict=False
        ):
            left.setText(texts[0])
            right.setText(texts[1])


class DetailsForm(QtWidgets.QWidget):
    """Enter in any field calls `save` with the text of each, by its dotted key."""

    def __init__(self, save: Callable[[dict[str, str]], None]) -> None:
        super().__init__()
        self.heading = label(style="font: bold 18px")
        self.fields = {key: QtWidgets.QLineEdit() for key in _FIELDS}
        form = QtWidgets.QFormLayout(self)
        form.setContentsMargins(40, 12, 40, 12)
        form.addRow(self.heading)
        for key, (name, hint) in _FIELDS.items():
            self.fields[key].setPlaceholderText(hint)
            self.fields[key].returnPressed.connect(lambda: save(self._typed()))
            form.addRow(name, self.fields[key])
        button = QtWidgets.QPushButton("Save  [Enter]", focusPolicy=Qt.FocusPolicy.NoFocus)
        button.clicked.connect(lambda: save(self._typed()))
        form.addRow("", button)
        form.addRow(label("Tab moves on, and Esc cancels. These go into NWB; any may stay empty."))

    def fill(self, heading: str, details: Mapping[str, Any]) -> None:
        self.heading.setText(heading)
        for key, field in self.fields.items():
            table, _, name = key.rpartition(".")
            value = (details.get(table, {}) if table else details).get(name)
            field.setText("; ".join(value) if isinstance(value, list) else str(value or ""))
        next(iter(self.fields.values())).setFocus()

    def _typed(self) -> dict[str, str]:
        return {key: field.text() for key, field in self.fields.items()}


class SweepList(QtWidgets.QListWidget):
    """The cell's runs, sweeps and notes, in order. `sweeps` holds what the bench said of each."""

    def __init__(self, picked: Callable[[int], None]) -> None:
        super().__init__(focusPolicy=Qt.FocusPolicy.NoFocus)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.sweeps: list[dict[str, Any]] = []
        self._items: list[Any] = []
        self._places: dict[tuple[str, str], int] = {}
        self.itemClicked.connect(
            lambda item: picked(self._items.index(item)) if item in self._items else None
        )

    def forget(self) -> None:
        self.clear()
        self.sweeps, self._items, self._places = [], [], {}

    def put(self, sweep: dict[str, Any]) -> int:
        """Add a sweep, or amend it. Gives its place among `sweeps`."""
        place = self._places.setdefault((sweep["run"], sweep["file"]), len(self.sweeps))
        if place == len(self.sweeps):
            if not self.sweeps or self.sweeps[-1]["run"] != sweep["run"]:
                self._add_text(Path(sweep["run"]).name, INK)
            self.sweeps.append(sweep)
            self._items.append(QtWidgets.QListWidgetItem(self))
        self.sweeps[place], item = sweep, self._items[place]
        spikes = len(sweep["spike_times_s"])
        item.setText(
            f"{sweep['trial']}  {sweep['name']}: {spikes} spike{'' if spikes == 1 else 's'}"
        )
        item.setForeground(QtGui.QColor(_OUTCOME_COLOURS[sweep["outcome"]]))
        font = item.font()
        font.setStrikeOut(sweep["outcome"] == "rejected")
        item.setFont(font)
        return place

    def add_note(self, text: str, at: float) -> None:
        self._add_text(f"{datetime.fromtimestamp(at):%H:%M:%S}  {text}", BLUE)

    def mark(self, place: int | None) -> None:
        """Highlight a sweep, or with None follow the newest."""
        if place is None:
            self.setCurrentRow(-1)
            self.scrollToBottom()
        else:
            self.setCurrentItem(self._items[place])

    def _add_text(self, text: str, colour: str) -> None:
        item = QtWidgets.QListWidgetItem(text, self)
        item.setFlags(Qt.ItemFlag.ItemIsEnabled)
        item.setForeground(QtGui.QColor(colour))
        font = item.font()
        font.setBold(True)
        item.setFont(font)
