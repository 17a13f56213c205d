"""The bench's one window. Every button has a key, and each only sends a command or moves a view."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtWidgets

from bioiface.base.arrays import Floats
from bioiface.bench.window.panels import GREEN, DetailsForm, Readout, label
from bioiface.bench.window.plots import BLUE, INK, RED, PulseView
from bioiface.bench.window.sweeps import Sweeps
from bioiface.display.messages import Message

Qt, Key = QtCore.Qt, QtCore.Qt.Key
_STYLE = f"""
QWidget {{ font-size: 13px; color: {INK}; background: #f4f6f9 }}
QLabel {{ background: transparent }}
#card, #sweeps, QListWidget, QLineEdit, QComboBox {{ background: white }}
#card, QListWidget, QLineEdit, QPushButton {{
    border: 1px solid #c5ccd6; border-radius: 4px
}}
QComboBox, QPushButton {{ padding: 5px 6px }}
QLineEdit {{ padding: 3px 6px }}
QLineEdit:focus {{ border-color: {BLUE} }}
QPushButton {{ background: #e7ebf0 }}
QPushButton:checked {{ background: {BLUE}; color: white }}
#run, #go_on, #pause, #stop {{ font: bold 14px; padding: 12px 7px }}
QPushButton#run {{ background: {GREEN}; color: white }}
QPushButton#stop {{ background: {RED}; color: white }}
QPushButton:disabled, QPushButton#run:disabled {{ background: #edf0f4; color: #a3acb8 }}
QListWidget::item:selected {{ background: #dcecf6; color: {INK} }}
QProgressBar {{ border: 0; background: #dde2e9; max-height: 6px }}
QProgressBar::chunk {{ background: {BLUE} }}
"""
_ACTIVITIES = {
    "preparing": "Starting once the targets are ready",
    "running": "Running",
    "paused": "Paused: the output is zero",
}
_BETWEEN_RUNS = ("pulse", "voltage", "current", "cell", "run", "open", "seed", "export")
_MOVES = {"new-pipette": "Pipette", "seal": "Seal", "break-in": "Break in"}
_REPEATING = (Key.Key_Left, Key.Key_Right, Key.Key_Up, Key.Key_Down, Key.Key_Plus, Key.Key_Minus)


class BenchWindow(QtWidgets.QWidget):
    """A message of kind `x` is the method `_take_x`."""

    def __init__(self, send: Callable[[Message], None]) -> None:
        super().__init__(windowTitle="bioiface bench", focusPolicy=Qt.FocusPolicy.ClickFocus)
        pg.setConfigOptions(background="w", foreground=INK)
        self.setStyleSheet(_STYLE)
        self._send_message = send
        self.state: dict[str, Any] = {"activity": "opening", "question": ""}
        self.buttons: dict[str, Any] = {}
        self._keys: dict[int, Callable[[], None]] = {}
        self._details: dict[str, Any] = {}
        self._form_command = self._cell = self._pulse_problem = ""
        self._seed: int | None = None
        self._answered: Callable[[str], None] | None = None
        self._last_pulse: tuple[Floats, dict[str, Any]] | None = None
        self.readout, self.pulse_view, self.sweeps = Readout(), PulseView(), Sweeps()
        self.form = DetailsForm(lambda typed: self._send(self._form_command, typed=typed))
        self.sweeps.setObjectName("sweeps")
        self.sweeps.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.pages, self._view = QtWidgets.QStackedWidget(), self.pulse_view
        for page in (self.pulse_view, self.sweeps, self.form):
            self.pages.addWidget(page)
        for view in (self.pulse_view, self.sweeps.view):
            view.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.sweeps.list.itemClicked.connect(lambda: self._turn_to(self.sweeps))
        grid = QtWidgets.QGridLayout(self)
        grid.addLayout(self._top(), 0, 0, 1, 3)
        grid.addWidget(_column(310, *self._left()), 1, 0, 2, 1)
        grid.addWidget(self.pages, 1, 1)
        grid.addLayout(self._looking(), 2, 1)
        grid.addWidget(_column(235, *self._right()), 1, 2, 2, 1)
        grid.addLayout(self._bottom(), 3, 0, 1, 3)
        grid.setRowStretch(1, 1)
        # What a screen of 1366 × 768 leaves beside its task bar and the window's frame.
        self.resize(1350, 690)

    # Layout

    def _button(self, name: str, text: str, key: Any, act: Callable[[], None]) -> Any:
        shown = {"Left": "←", "Right": "→", "Escape": "Esc", "Plus": "+", "Minus": "−"}
        key_name = key.name.removeprefix("Key_")
        button = QtWidgets.QPushButton(f"{text}  [{shown.get(key_name, key_name)}]".strip())
        button.setObjectName(name)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.setCheckable(name in ("pulse", "voltage", "current", "pause", "overlay"))
        button.clicked.connect(lambda: act())
        button.clicked.connect(lambda: self._show_state())
        self.buttons[name], self._keys[key.value] = button, button.click
        return button

    def _top(self) -> Any:
        self.cell, self.status = label("No cell", "font: bold 20px"), label("Opening the rig")
        self.status.setStyleSheet("font: bold 16px")
        self.cell.setFixedWidth(310)
        self.score = label()
        self.progress = QtWidgets.QProgressBar(textVisible=False, value=0)
        middle = QtWidgets.QVBoxLayout(spacing=2)
        for widget in (self.status, self.score, self.progress):
            middle.addWidget(widget)
        row = _row(
            self.cell,
            self._button("run", "Run", Key.Key_F5, partial(self._send, "run")),
            self._button("go_on", "Go on", Key.Key_F6, partial(self._send, "go_on")),
            self._button("pause", "Pause", Key.Key_Space, self._pause),
            self._button("stop", "Stop", Key.Key_Escape, partial(self._send, "stop")),
        )
        row.insertLayout(1, middle, stretch=1)
        self.buttons["go_on"].setToolTip("Finish this cell's run that was stopped")
        return row

    def _left(self) -> list[Any]:
        self.protocols = QtWidgets.QComboBox(focusPolicy=Qt.FocusPolicy.NoFocus)
        self.protocols.activated.connect(lambda: self._choose())
        self._keys[Key.Key_Up.value] = partial(self._step_protocol, -1)
        self._keys[Key.Key_Down.value] = partial(self._step_protocol, 1)
        self.check, self.readiness = label(wraps=True), label()
        self.readiness.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.check.setAlignment(Qt.AlignmentFlag.AlignTop)
        policy = QtWidgets.QSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        policy.setVerticalStretch(1)
        self.check.setSizePolicy(policy)
        moves = [
            self._button(move, text, key, partial(self._send, "rehearse", move=move))
            for (move, text), key in zip(
                _MOVES.items(), (Key.Key_1, Key.Key_2, Key.Key_3), strict=True
            )
        ]
        self._rehearsal = _column(310, label("Rehearsal: your hands"), _row(*moves))
        self._rehearsal.hide()
        return [
            self.readout,
            _row(
                self._button("voltage", "Voltage clamp", Key.Key_V, partial(self._mode, "voltage")),
                self._button("current", "Current clamp", Key.Key_I, partial(self._mode, "current")),
            ),
            self._button("pulse", "Test pulse", Key.Key_T, self._toggle_pulse),
            self._rehearsal,
            _row(label("Protocol  [↑ ↓]"), self.readiness),
            self.protocols,
            _row(
                self._button("open", "From a file", Key.Key_F, self._open_protocol),
                self._button("seed", "Seed", Key.Key_S, self._ask_seed),
            ),
            self.check,
        ]

    def _looking(self) -> Any:
        sweeps, view = self.sweeps, self.sweeps.view
        acts: list[tuple[str, str, Any, Callable[[], None]]] = [
            ("back", "Back", Key.Key_Left, partial(sweeps.page, -1)),
            ("next", "Next", Key.Key_Right, partial(sweeps.page, 1)),
            ("live", "Live", Key.Key_L, partial(sweeps.go_to, None)),
            ("overlay", "Overlay", Key.Key_O, sweeps.toggle_overlay),
            ("in", "In", Key.Key_Plus, partial(view.zoom, 2)),
            ("out", "Out", Key.Key_Minus, partial(view.zoom, 0.5)),
            ("fit", "Fit", Key.Key_0, view.fit),
        ]
        buttons = [
            self._button(name, text, key, partial(self._look, act)) for name, text, key, act in acts
        ]
        self._keys[Key.Key_Equal.value] = self.buttons["in"].click
        self.buttons["in"].setToolTip("Shift with ← or → moves along a zoomed sweep")
        return _row(*buttons, self._button("view", "View", Key.Key_W, self._swap_views))

    def _right(self) -> list[Any]:
        return [
            _row(
                self._button("cell", "New cell", Key.Key_C, partial(self._open_form, "new_cell")),
                self._button("details", "Details", Key.Key_D, partial(self._open_form, "details")),
            ),
            self.sweeps.list,
            _row(
                self._button("note", "Note", Key.Key_N, self._ask_note),
                self._button("reject", "Reject", Key.Key_X, self._ask_rejection),
            ),
            self._button("export", "Export the day", Key.Key_E, partial(self._send, "export")),
        ]

    def _bottom(self) -> Any:
        self.message = label(wraps=True)
        self.message.setFixedHeight(52)
        self.prompt, self.entry = label(style="font: bold 14px"), QtWidgets.QLineEdit()
        self.prompt.setMinimumWidth(0)
        self.entry.returnPressed.connect(lambda: self._end_prompt(self.entry.text()))
        yes = self._button("yes", "Yes", Key.Key_Y, partial(self._send, "answer", yes=True))
        for widget in (self.prompt, self.entry, yes):
            widget.hide()
        row = _row(self.prompt, self.entry, self.message, yes)
        row.setStretch(1, 1)
        row.setStretch(2, 1)
        return row

    # Keys and buttons

    def keyPressEvent(self, event: Any) -> None:
        key, is_typing = event.key(), self._answered or self.pages.currentWidget() is self.form
        if event.isAutoRepeat() and key not in _REPEATING:
            return
        if key == Key.Key_Escape and is_typing:
            self._end_prompt("")
            self._close_form()
        elif is_typing or event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            return
        elif key in _REPEATING[:2] and event.modifiers() & Qt.KeyboardModifier.ShiftModifier:
            self.sweeps.view.zoom(shift=-0.25 if key == Key.Key_Left else 0.25)
        elif key in self._keys:
            self._keys[key]()

    def closeEvent(self, event: Any) -> None:
        if self.state["activity"] in ("running", "paused"):
            self._take_said(
                "A run is under way. Stop it with Esc before you close the bench.", True
            )
            event.ignore()

    def _send(self, kind: str, **values: Any) -> None:
        self.message.clear()
        self._send_message(Message(kind, values))

    def _mode(self, kind: str) -> None:
        self._send("mode", mode=f"{kind}-clamp")
        self._turn_to(self.pulse_view)

    def _toggle_pulse(self) -> None:
        self._send("pulse")
        self._turn_to(self.pulse_view)

    def _pause(self) -> None:
        self._send("pause")
        if self.state["activity"] == "running":
            self._take_said("Pausing once this sweep is over.", False)

    def _look(self, act: Callable[[], None]) -> None:
        self._turn_to(self.sweeps)
        act()
        self.sweeps.redraw()

    def _swap_views(self) -> None:
        self._turn_to(self.pulse_view if self.pages.currentWidget() is self.sweeps else self.sweeps)

    def _turn_to(self, page: Any) -> None:
        self._view = page
        if self.pages.currentWidget() is not self.form:
            self.pages.setCurrentWidget(page)

    def _step_protocol(self, step: int) -> None:
        if self.protocols.isEnabled() and (count := self.protocols.count()):
            self.protocols.setCurrentIndex((self.protocols.currentIndex() + step) % count)
            self._choose()

    def _choose(self) -> None:
        self._send("choose", protocol=self.protocols.currentData(), seed=self._seed)

    def _open_protocol(self) -> None:
        path, _ = QtWidgets.QFileDialog.getOpenFileName(self, "A protocol", "", "*.toml")
        if path:
            if self.protocols.findData(path) < 0:
                self.protocols.addItem(Path(path).name, path)
            self.protocols.setCurrentIndex(self.protocols.findData(path))
            self._choose()

    def _ask_seed(self) -> None:
        def answered(text: str) -> None:
            self._seed = int(text) if text.isdecimal() and len(text) < 19 else None
            self._choose()

        self._ask("Seed, or - for the protocol's own:", answered)

    def _ask_note(self) -> None:
        # The note is of the moment that the key was pressed, however long the typing takes.
        at = time.time()
        self._ask("Note:", lambda text: self._send("note", text=text, at=at))

    def _ask_rejection(self) -> None:
        if (sweep := self.sweeps.chosen) is None:
            return
        which = {key: sweep[key] for key in ("run", "trial", "file")}
        if sweep["by_hand"]:
            self._send("reject", reason="", undo=True, **which)
            return
        self._ask(
            f"Reject trial {sweep['trial']} of {Path(sweep['run']).name}, because:",
            lambda text: self._send("reject", reason=text, undo=False, **which),
        )

    def _ask(self, question: str, answered: Callable[[str], None]) -> None:
        self._answered = answered
        self.prompt.setText(question)
        self.entry.clear()
        self.entry.setPlaceholderText("Enter saves, and Esc cancels")
        self.prompt.show()
        self.entry.show()
        self.entry.setFocus()

    def _end_prompt(self, text: str) -> None:
        answered, self._answered = self._answered, None
        self.setFocus()
        self.prompt.hide()
        self.entry.hide()
        if answered and text.strip():
            answered(text.strip())

    def _open_form(self, command: str) -> None:
        self._form_command = command if self._cell else "new_cell"
        self.pages.setCurrentWidget(self.form)
        is_new = self._form_command == "new_cell"
        self.form.fill("A new cell" if is_new else f"Details of {self._cell}", self._details)

    def _close_form(self) -> None:
        if self.pages.currentWidget() is self.form:
            self.pages.setCurrentWidget(self._view)
            self.setFocus()

    # What the bench says

    def take(self, message: Message) -> None:
        getattr(self, f"_take_{message.kind}")(*message.arrays, **message.values)

    def redraw(self) -> None:
        self.sweeps.redraw()
        if self._last_pulse is not None:
            (trace, pulse), self._last_pulse = self._last_pulse, None
            self.pulse_view.take(trace, pulse["unit"], self._rate_hz, pulse["mohm"])
            self.readout.show_values(pulse["stage"], pulse["values"], bool(pulse["problem"]))
            if pulse["problem"] or self.message.text() == self._pulse_problem:
                self._take_said(pulse["problem"], True)
                self._pulse_problem = self.message.text()

    def _take_opened(
        self, protocols: list[str], is_rehearsal: bool, day: str, rate_hz: float
    ) -> None:
        self._rate_hz, self._pulse_problem = rate_hz, ""
        self.setWindowTitle(f"bioiface bench: {day}")
        self._rehearsal.setVisible(is_rehearsal)
        self._is_rehearsal = is_rehearsal
        for name in protocols:
            self.protocols.addItem(name, name)

    def _take_state(self, **state: Any) -> None:
        was, self.state = self.state["activity"], state
        if state["activity"] == "running" and was not in ("running", "paused"):
            self._turn_to(self.sweeps)
            self.sweeps.go_to(None)
        elif state["activity"] == "idle" and was in ("running", "paused"):
            self.sweeps.finish(None)
        elif state["activity"] == "paused":
            self._take_said("Space goes on, and Esc stops.", False)
        if state["question"]:
            self._take_said(f"{state['question']} Y is yes, and Esc is no.", True)
        self._show_state()

    def _show_state(self) -> None:
        state, buttons = self.state, self.buttons
        if state["activity"] == "opening":
            return
        is_free = state["activity"] in ("idle", "preparing")
        for widget in (self.protocols, *(buttons[name] for name in _BETWEEN_RUNS)):
            widget.setEnabled(is_free)
        for move in _MOVES:
            buttons[move].setEnabled(is_free and self._is_rehearsal)
        buttons["go_on"].setEnabled(is_free and state["can_go_on"])
        buttons["pause"].setEnabled(not is_free)
        buttons["yes"].setVisible(bool(state["question"]))
        buttons["yes"].setEnabled(bool(state["question"]))
        is_pulsing = is_free and state["is_pulsing"] and state["mode"] != "i=0"
        checked = {
            "pulse": is_free and state["is_pulsing"],
            "voltage": state["mode"] == "voltage-clamp",
            "current": state["mode"] == "current-clamp",
            "pause": state["activity"] == "paused",
            "overlay": self.sweeps.overlays,
        }
        for name, is_checked in checked.items():
            buttons[name].setChecked(is_checked)
        source = "by the rig's word" if state["is_told"] else "by your word"
        mode = {None: "Say the amplifier's mode: V or I", "i=0": "I=0"}.get(state["mode"])
        mode = mode or f"{state['mode'].replace('-', ' ').capitalize()}, {source}"
        idle = mode if is_pulsing else f"{mode}. The output is zero"
        self.status.setText(_ACTIVITIES.get(state["activity"], idle))
        if not is_pulsing:
            # A number that is no longer being measured must not look as if it were.
            self._last_pulse = None
            if is_free:
                self.readout.show_values("T starts it", [("Test pulse", "off")])

    def _take_cell(self, name: str | None, details: dict[str, Any]) -> None:
        self._cell, self._details = name or "", details
        self.cell.setText(name or "No cell yet: press C")
        self.sweeps.forget()
        self.progress.reset()
        self.score.clear()
        self._close_form()

    def _take_details(self, details: dict[str, Any], is_saved: bool) -> None:
        self._details = details
        if is_saved:
            self._close_form()

    def _take_check(self, text: str, progress: str) -> None:
        colour = {"": GREEN, "Refused": RED}.get(progress, INK)
        self.check.setText(text)
        self.readiness.setText(progress or "Ready")
        self.readiness.setStyleSheet(f"font-weight: bold; color: {colour}")

    def _take_said(self, text: str, is_problem: bool) -> None:
        self.message.setText(text[:1].upper() + text[1:])
        self.message.setStyleSheet(f"color: {RED}; font-weight: bold" if is_problem else "")

    def _take_score(
        self, done: int, planned: int, details: list[str], values: list[list[str]]
    ) -> None:
        self.readout.show_values("", values)
        self.progress.setRange(0, planned)
        self.progress.setValue(done)
        self.score.setText(
            "  |  ".join([f"{done}/{planned} trials", *details]).replace("MOhm", "MΩ")
        )

    def _take_pulse(self, trace: Floats, **pulse: Any) -> None:
        self._last_pulse = trace, pulse

    def _take_begin(self, current_pa: Floats, **values: Any) -> None:
        self.sweeps.begin(current_pa, **values)

    def _take_vm(self, vm_mv: Floats) -> None:
        self.sweeps.add_vm(vm_mv)

    def _take_sweep(self, **sweep: Any) -> None:
        self.sweeps.finish(sweep)

    def _take_noted(self, text: str, at: float) -> None:
        self.sweeps.list.add_note(text, at)
        self.sweeps.list.scrollToBottom()


def _row(*widgets: Any) -> Any:
    row = QtWidgets.QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row


def _column(width: int, *parts: Any) -> Any:
    panel = QtWidgets.QWidget()
    panel.setFixedWidth(width)
    column = QtWidgets.QVBoxLayout(panel)
    column.setContentsMargins(0, 0, 0, 0)
    for part in parts:
        (column.addLayout if isinstance(part, QtWidgets.QLayout) else column.addWidget)(part)
    return panel
