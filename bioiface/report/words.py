"""Numbers as the console and the report show them. All of it is ASCII."""

from bioiface.scoring.statistics import Interval

MISSING = "-"


def percent(share: float | None) -> str:
    """Never rounds a share to 0%, 95% or 100% that falls on the other side of it."""
    if share is None:
        return MISSING
    # Eighths are common here, and 12.5% is not 12%.
    for decimals in range(int(round(1000 * share, 6) % 10 == 5), 4):
        text = f"{100 * share:.{decimals}f}"
        if float(text) not in (0, 95, 100) or abs(float(text) - 100 * share) < 1e-9:
            break
    return f"{text}%"


def percent_span(interval: Interval | None) -> str:
    return MISSING if interval is None else f"{100 * interval[0]:.0f}-{100 * interval[1]:.0f}%"


def number(value: float | None, form: str = ".2f") -> str:
    return MISSING if value is None else format(value, f"z{form}")


def scale(scale_pa: float | None) -> str:
    return MISSING if scale_pa is None else f"{float(f'{scale_pa:.4g}'):g}"


def p_value(value: float | None) -> str:
    return MISSING if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
