"""Line plots as SVG text. They are ready in milliseconds, and their labels stay text."""

import math
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.response.watch import BlockResponse
from boldstream.streaming import Event

COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),  # Okabe and Ito's
    *("#332288", "#882255", "#999933", "#555555"),
)
WIDTH, LEFT, RIGHT = 900, 110, 890
_MOST_POINTS = 1600
_MOST_SHADED = 400


def design_plot(conditions: Sequence[str], responses: F64, tr: float) -> str:
    """Each condition's expected response, from ``responses[volume, condition]``."""
    seconds, parts = len(responses) * tr, []
    for row, (name, column) in enumerate(zip(conditions, responses.T, strict=True)):
        base = 30 + 30 * row
        heights = base - 23 * column / (np.abs(column).max() or 1)
        parts += [
            _text(LEFT - 8, base, name if len(name) < 17 else name[:15] + "…", "end"),
            _line(np.arange(len(column)) * tr / seconds, heights, COLOURS[row % len(COLOURS)]),
        ]
    return _figure(parts, 30 * len(conditions) + 12, seconds, "Expected response of each condition")


def block_strip(
    blocks: Sequence[BlockResponse], left_out: Sequence[tuple[float, float]], seconds: float
) -> str:
    """A bar for each block, where the dashed line is the subject's usual response."""
    title = "Response to each block"
    base, unit = 72, 28

    def bar(start: float, end: float, top: float, bottom: float, colour: str) -> str:
        left, right = (_x(min(max(time / seconds, 0), 1)) for time in (start, end))
        size = f'width="{max(right - left - 1, 1):.1f}" height="{max(bottom - top, 2):.1f}"'
        return f'<rect x="{left:.1f}" y="{top:.1f}" {size} fill="{colour}"/>'

    parts = [f'<text x="{LEFT}" y="14" font-weight="bold">{title}</text>']
    for start, end in left_out:
        parts.append(bar(start, end, 22, base, "#edf0f4"))
        parts.append(_text(_x(min((start + min(end, seconds)) / 2 / seconds, 1)), 62, "left out"))
    for block in blocks:
        end = block.onset + block.duration
        top = base - unit * min(max(block.size, 0), 1.8)
        parts.append(bar(block.onset, end, top, base, COLOURS[block.missed]))
        if block.missed:
            parts.append(_text(_x((block.onset + end) / 2 / seconds), top - 4, "\u00d7", "middle"))
    for level, name, style in ((0, "none", ""), (1, "usual", ' stroke-dasharray="5 4"')):
        height = base - unit * level
        parts.append(_line(np.array([0, 1]), np.array([height, height]), "#888", style))
        parts.append(_text(LEFT - 8, height + 4, name, "end"))
    return _figure(parts, base + 4, seconds, title)


def line_plot(
    title: str,
    times: ArrayLike,
    lines: Mapping[str, ArrayLike],
    seconds: float,
    events: Sequence[Event] = (),
    limit: float | None = None,
    from_zero: bool = True,
    start: float = 0.0,
) -> str:
    """Values at ``times`` (s), over the shaded ``events``. ``limit`` is drawn dashed.

    The axis covers so many ``seconds`` from ``start``.
    """
    top, bottom, values = 24, 112, {k: np.array(v, np.float64) for k, v in lines.items()}
    shown = [0.0, 1.15 * (limit or 0)] if from_zero else []
    known = np.concatenate([shown, *(v[np.isfinite(v)] for v in values.values())])
    low, high = float(known.min()), float(known.max())
    if high - low <= max(1e-5 * abs(high), 1e-30):  # as good as constant
        low, high = (min(low, 0.0), max(high, 0.0)) if abs(high) > 1e-30 else (0.0, 1.0)

    def y(value: ArrayLike) -> F64:
        return bottom - (np.asarray(value, np.float64) - low) / (high - low) * (bottom - top)

    parts = [f'<text x="{LEFT}" y="14" font-weight="bold">{escape(title)}</text>']
    for event in events if len(events) <= _MOST_SHADED else ():
        ends = event.onset, event.onset + event.duration
        on, off = (_x(min(max((t - start) / seconds, 0), 1)) for t in ends)
        size = f'width="{max(off - on, 0.5):.1f}" height="{bottom - top}"'
        parts.append(f'<rect x="{on:.1f}" y="{top}" {size} fill="#edf0f4"/>')
    for tick in _ticks(low, high, 5):
        parts += [_text(LEFT - 8, float(y(tick)) + 4, f"{tick:,.6g}", "end")]
        parts += [_line(np.array([0, 1]), y([tick] * 2), "#d5d9e0")]
    if limit:
        parts.append(_line(np.array([0, 1]), y([limit] * 2), "#b00020", ' stroke-dasharray="5 4"'))
    right = float(RIGHT)
    for number, (name, line) in reversed(list(enumerate(values.items()))):
        colour = COLOURS[number % len(COLOURS)]
        parts.append(_line((np.asarray(times, np.float64) - start) / seconds, y(line), colour))
        if len(values) > 1:
            parts.append(_text(right, 14, name[:24], "end", colour))
            right -= 7.5 * len(name[:24]) + 14
    return _figure(parts, bottom + 2, seconds, title, start)


def _figure(parts: list[str], height: int, seconds: float, title: str, start: float = 0.0) -> str:
    times = _ticks(start, start + 0.98 * seconds, 10)
    ticks = [_text(_x((t - start) / seconds), height + 14, f"{t:g} s") for t in times]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height + 22}" role="img" '
        f'aria-label="{escape(title)}" font-family="sans-serif" font-size="12" '
        f'style="background:#fff">{"".join(parts + ticks)}</svg>'
    )


def _x(share: float) -> float:
    return LEFT + share * (RIGHT - LEFT)


def _line(shares: F64, heights: F64, colour: str, more: str = "") -> str:
    points = np.column_stack([LEFT + shares * (RIGHT - LEFT), heights])[np.isfinite(heights)]
    if len(points) > _MOST_POINTS:  # keep each stretch's extremes, as a spike is what matters
        stretches = np.array_split(points, _MOST_POINTS // 2)
        points = np.vstack([s[sorted([s[:, 1].argmin(), s[:, 1].argmax()])] for s in stretches])
    points = np.vstack([points, points + np.array([3, 0])]) if len(points) == 1 else points
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points.tolist())
    return f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="1.3"{more}/>'


def _text(x: float, y: float, text: str, anchor: str = "middle", colour: str = "#444") -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{colour}">{escape(text)}</text>'


def _ticks(low: float, high: float, most: int) -> list[float]:
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * n for n in (1, 2, 5, 10) if (high - low) / (power * n) <= most)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
