"""Figures of equal panels, drawn once for PDF and once for PNG, from which the page's panels are cut."""

from __future__ import annotations

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator, NullLocator
from PIL import Image

from sqpkit.study.reporting.tables import printable

# Okabe and Ito's palette without its yellow, which is faint on white. Dashes tell lines apart in grey too.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#000000", "#56B4E9")
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (3, 1, 1, 1, 1, 1))
_STYLE = {
    "text.parse_math": False,
    "pdf.fonttype": 42,
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_WIDTH, _HEIGHT, _DPI = 3.4, 2.7, 160
_FRAME = (0.6, 0.45, 2.65, 1.85)
_MOST_PANELS = 24
_MOST_DIGITS = 4
"""Longer labels run into each other at three ticks a decade."""


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]


class Plot(NamedTuple):
    """One kind of figure."""

    name: str
    heading: str
    caption: str
    panels: list[Panel]
    columns: int = 3


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> tuple[float, ...]:
    return _DASHES[index % len(_DASHES)]


def line(index: int) -> dict[str, Any]:
    """How the variant at this position is drawn."""
    return {"color": colour(index), "linestyle": (0, dashes(index)) if dashes(index) else "-"}


def power(number: float) -> str:
    """A number, as a power of ten if it is one."""
    exponent = round(math.log10(number))
    return "10" + str(exponent).translate(_RAISED) if math.isclose(number, 10.0**exponent) else f"{number:g}"


def logarithmic(axis: Axis, low: float, high: float) -> None:
    """A logarithmic axis with a few plain-text ticks, which draw far faster than Matplotlib's own."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})  # type: ignore[attr-defined]
    first, last = math.ceil(math.log10(low)), math.floor(math.log10(high))
    ticks = [10.0**exponent for exponent in range(first, last + 1, (last - first) // 7 + 1 or 1)]
    labels = list(map(power, ticks))
    if high / low < 100:
        between = ((unit, 10.0**exponent) for exponent in range(first - 1, last + 1) for unit in (1, 2, 5))
        shown = [(unit, decade) for unit, decade in between if low <= unit * decade <= high]
        ticks = [unit * decade for unit, decade in shown]
        labels = [f"{tick:g}" for tick in ticks]
        if any(len(label) > _MOST_DIGITS for label in labels):
            labels = [f"{unit}\N{MIDDLE DOT}" * (unit > 1) + power(decade) for unit, decade in shown]
    mark(axis, ticks, labels)


def mark(axis: Axis, ticks: Sequence[float], labels: Sequence[str]) -> None:
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(FixedFormatter(labels))
    axis.set_minor_locator(NullLocator())


def render(plot: Plot, labels: Sequence[str], folder: Path) -> list[str]:
    """Write the plot's files, a page at a time; return each panel as a PNG in base 64."""
    images = []
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for page, first in enumerate(range(0, len(plot.panels), _MOST_PANELS), 1):
            stem = folder / (plot.name if page == 1 else f"{plot.name}-{page}")
            images += _page(plot.panels[first : first + _MOST_PANELS], plot.columns, labels, stem)
    return images


def _page(panels: Sequence[Panel], columns: int, labels: Sequence[str], stem: Path) -> list[str]:
    columns = min(columns, len(panels))
    width = columns * _WIDTH
    names = [printable(label)[:60] for label in labels]
    across = max(1, min(len(names), int(width / (0.7 + 0.07 * max(map(len, names))))))
    height = math.ceil(len(panels) / columns) * _HEIGHT + 0.15 + 0.18 * math.ceil(len(names) / across)
    figure = Figure((width, height), dpi=_DPI)
    corners = [(index % columns * _WIDTH, index // columns * _HEIGHT) for index in range(len(panels))]
    for panel, (left, top) in zip(panels, corners, strict=True):
        x, y, wide, high = _FRAME
        axes = figure.add_axes(
            ((left + x) / width, 1 - (top + _HEIGHT - y) / height, wide / width, high / height)
        )
        axes.set_title(textwrap.fill(printable(panel.title), 44, max_lines=2, placeholder=" ..."))
        # Fixed places save Matplotlib measuring every tick label.
        axes.xaxis.set_label_coords(0.5, -0.14)
        axes.yaxis.set_label_coords(-0.15, 0.5)
        panel.draw(axes)
    handles = [Line2D([], [], linewidth=2, **line(index)) for index in range(len(names))]
    figure.legend(handles, names, loc="lower center", ncols=across, frameon=False, handlelength=3.5)
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    whole = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB")
    whole.save(f"{stem}.png", dpi=(_DPI, _DPI), compress_level=3)
    images = []
    for left, top in corners:
        box = tuple(round(inches * _DPI) for inches in (left, top, left + _WIDTH, top + _HEIGHT))
        whole.crop(box).save(encoded := io.BytesIO(), "png", compress_level=3)  # type: ignore[arg-type]
        images.append(base64.b64encode(encoded.getvalue()).decode())
    return images
