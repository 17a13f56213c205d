"""Units as recording files spell them."""

import re

_PREFIXES = {
    **{"": 0, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12},
    **{"milli": -3, "micro": -6, "nano": -9, "pico": -12},
}
_BRACKETED = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$")
_LAST_WORD = re.compile(r"(?:^|[\s_/,.-])([^\W\d_]+)\s*$")


def mv_per(unit: str) -> float | None:
    """How many mV one `unit` is, or None if it is no voltage."""
    return _ratio(unit, "v|volts?", -3)


def pa_per(unit: str) -> float | None:
    # Letter case is ignored, except where it makes another unit: pascals and siemens.
    return None if unit.strip() == "Pa" else _ratio(unit, "a|amps?|amperes?", -12)


def seconds_per(unit: str) -> float | None:
    return None if unit.strip() in ("nS", "pS") else _ratio(unit, "s|secs?|seconds?", 0)


def unit_in_title(title: str) -> str:
    """The unit of a column titled as in `Vm (mV)`, `Vm [mV]`, `vm_mv` or `mV`, or ''."""
    title = title[-100:]
    if bracketed := _BRACKETED.search(title):
        unit = bracketed[1]
        # Brackets also hold remarks, as in "Vm (cell 2)".
        is_unit = len(unit) <= 4 or mv_per(unit) or pa_per(unit) or seconds_per(unit)
        return unit if is_unit else ""
    word = last[1] if (last := _LAST_WORD.search(title)) else ""
    # Without brackets, a lone V or A is a name: a column titled V is seldom in volts.
    known = (
        word in ("nS", "pS")
        or seconds_per(word)
        or (len(word) > 1 and (mv_per(word) or pa_per(word)))
    )
    return word if known else ""


def _ratio(unit: str, names: str, exponent: int) -> float | None:
    found = re.fullmatch(f"({'|'.join(_PREFIXES)})(?:{names})", unit.replace(" ", "").lower())
    return 10.0 ** (_PREFIXES[found[1]] - exponent) if found else None
