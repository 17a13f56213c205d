"""What the bench's window does. Each button only sends a command or moves a view."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from bioiface.base.arrays import Floats
from bioiface.bench.window.layout import MOVES, BenchLayout
from bioiface.bench.window.panels import GREEN
from bioiface.bench.window.plots import INK, RED
from bioiface.display.messages import Message

Qt, Key = QtCore.Qt, QtCore.Qt.Key
_ACTIVITIES = {
    "preparing": "Starting once the targets are ready",
    "running": "Running",
    "paused": "Paused: the output is zero",
}
_BETWEEN_RUNS = ("pulse", "voltage", "current", "cell", "run", "open", "seed", "export")
_REPEATING = (Key.Key_Left, Key.Key_Right, Key.Key_Up, Key.Key_Down, Key.Key_Plus, Key.Key_Minus)


class BenchWindow(BenchLayout):
    """A message of kind `x` is the method `_take_x`."""

    def __init__(self, send: Callable[[Message], None]) -> None:
        super().__init__(lambda typed: self._send(self._form_command, typed=typed))
        self._send_message, self._view = send, self.pulse_view
        self.state: dict[str, Any] = {"activity": "opening", "question": ""}
        self._details: dict[str, Any] = {}
        self._form_command = self._cell = self._pulse_problem = ""
        self._seed: int | None = None
        self._answered: Callable[[str], None] | None = None
        self._last_pulse: tuple[Floats, dict[str, Any]] | None = None
        for name, act in self._acts().items():
            self.buttons[name].clicked.connect(lambda _=False, act=act: act())
            self.buttons[name].clicked.connect(lambda: self._show_state())
        self.keys[Key.Key_Up.value] = partial(self._step_protocol, -1)
        self.keys[Key.Key_Down.value] = partial(self._step_protocol, 1)
        self.protocols.activated.connect(lambda: self._choose())
        self.entry.returnPressed.connect(lambda: self._end_prompt(self.entry.text()))
        self.sweeps.list.itemClicked.connect(lambda: self._turn_to(self.sweeps))

    # Keys and buttons

    def _acts(self) -> dict[str, Callable[[], None]]:
        """What each button does, by its name."""
        sweeps, view = self.sweeps, self.sweeps.view
        looks: dict[str, Callable[[], None]] = {
            "back": partial(sweeps.page, -1),
            "next": partial(sweeps.page, 1),
            "live": partial(sweeps.go_to, None),
            "overlay": sweeps.toggle_overlay,
            "in": partial(view.zoom, 2),
            "out": partial(view.zoom, 0.5),
            "fit": view.fit,
        }
        return {
            **{name: partial(self._send, name) for name in ("run", "go_on", "stop", "export")},
            **{name: partial(self._mode, name) for name in ("voltage", "current")},
            **{move: partial(self._send, "rehearse", move=move) for move in MOVES},
            **{name: partial(self._look, act) for name, act in looks.items()},
            "pause": self._pause,
            "pulse": self._toggle_pulse,
            "open": self._open_protocol,
            "seed": self._ask_seed,
            "view": self._swap_views,
            "cell": partial(self._open_form, "new_cell"),
            "details": partial(self._open_form, "details"),
            "note": self._ask_note,
            "reject": self._ask_rejection,
            "yes": partial(self._send, "answer", yes=True),
        }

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
        elif key in self.keys:
            self.keys[key]()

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
        self.rehearsal.setVisible(is_rehearsal)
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
        for move in MOVES:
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
