"""Charts drawn by matplotlib: as one figure, or each as SVG for a page."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from ...specs.errors import ThieleError
from .charts import AreaChart, BarChart, Chart, HeatMap, LineChart
from .markup import shortened, years
from .periods import PeriodCalendar

# Okabe and Ito's colours, which the colour-blind can tell apart, then two of Paul Tol's and a grey.
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#d55e00", "#f0e442", "#332288", "#882255", "#aab2ba"),
)
_BAND = "#cce3f0"
_INK = "#414b56"
_SIZE = (4.3, 2.6)  # inches
_CELLS = 80  # down a chart of shades
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": "#9aa4ae",
    "axes.labelcolor": _INK,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "grid.color": "#e3e7eb",
    "xtick.color": _INK,
    "ytick.color": _INK,
    "ytick.major.size": 0,
    "text.usetex": False,
    "text.parse_math": False,  # a name with two dollar signs is no formula
    "svg.fonttype": "none",
    "svg.image_inline": True,
    "svg.hashsalt": "thiele",
}


class _ShownFigure(Figure):
    """A notebook shows it even though pyplot has not been started."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def _styled(alone: bool) -> Iterator[None]:
    """A page is drawn `alone`, so that it looks the same whatever the user's own settings."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        if alone:
            matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has fonts of its own
        yield


def legend(chart: Chart) -> list[tuple[str, str]]:
    """List the name and colour of each series of a chart."""
    if isinstance(chart, BarChart | AreaChart):
        return [(name, colour) for (name, _), colour in zip(chart.series, _COLOURS, strict=False)]
    if isinstance(chart, LineChart) and chart.band is not None:
        return list(zip(chart.labels, (_COLOURS[0], _BAND), strict=True))
    return []


def figure(charts: Sequence[Chart]) -> Figure:
    """Draw charts in a grid on one matplotlib figure."""
    if not charts:
        raise ThieleError("there is nothing to plot, as the policy has ended. Give an earlier duration.")
    across = min(len(charts), 3 if len(charts) not in (2, 4) else 2)
    down = -(-len(charts) // across)
    spaced = ConstrainedLayoutEngine(h_pad=0.08, wspace=0.07)
    with _styled(alone=False):
        whole = _ShownFigure(figsize=(across * 3.9, down * 3.3), layout=spaced)
        for place, chart in enumerate(charts, 1):
            axes = whole.add_subplot(down, across, place)
            _draw(axes, chart)
            axes.set_title(shortened(chart.title, 32), parse_math=False)
            if keys := legend(chart):
                names = [shortened(name, 18) for name, _ in keys]
                shown = axes.legend(
                    [Patch(color=colour) for _, colour in keys],
                    [" "] * len(keys),
                    ncols=3 if max(map(len, names)) <= 9 else 2,
                    loc="upper center",
                    bbox_to_anchor=(0.5, -0.22),
                    frameon=False,
                    handlelength=0.8,
                    columnspacing=1.2,
                )
                # Set afterwards, as a legend may pass over a name that starts with an underscore.
                for text, name in zip(shown.get_texts(), names, strict=True):
                    text.set_text(name)
    return whole


def svg(chart: Chart, name: str) -> Element:
    """Draw a chart as SVG, without title or legend. `name` keeps its ids apart from those of other charts."""
    with _styled(alone=True):
        square = isinstance(chart, HeatMap) and chart.times is None
        drawn = Figure(figsize=(_SIZE[0], 3.6) if square else _SIZE, layout="constrained")
        _draw(drawn.add_subplot(), chart)
        text = BytesIO()
        drawn.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    root = fromstring(text.getvalue())
    for node in root.iter():
        node.tag = node.tag.rpartition("}")[2]
        node.attrib = {key.rpartition("}")[2]: value for key, value in node.attrib.items()}
        for key, old in (("id", ""), ("href", "#"), ("clip-path", "url(#")):
            if key in node.attrib and node.attrib[key].startswith(old):
                node.attrib[key] = f"{old}{name}-{node.attrib[key].removeprefix(old)}"
    for parent in root.findall(".//style/.."):
        parent.remove(parent.findall("style")[0])
    root.attrib = {"viewBox": root.attrib["viewBox"]}
    return root


def _draw(axes: Axes, chart: Chart) -> None:
    if (calendar := chart.calendar) is None:
        axes.set_xlabel(chart.axis)
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda t, _: years(t)))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda t, _: _date_label(calendar, t)))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda x, _: _brief(x, max(map(abs, axes.get_ylim())))))
    axes.grid(not isinstance(chart, HeatMap), axis="y")
    match chart:
        case LineChart():
            _line(axes, chart)
        case BarChart():
            _bars(axes, chart)
        case AreaChart():
            _shares(axes, chart)
        case HeatMap():
            _shades(axes, chart)


def _date_label(calendar: PeriodCalendar, t: float) -> str:
    """Write the day of a time over its year. A tick outside the calendar has no label."""
    day = calendar.dates([t])[0] if calendar.origin.year + t - calendar.t > 2 else None
    return "" if day is None else f"{day.day} {day:%b}\n{day.year}"


def _brief(x: float, largest: float) -> str:
    if largest >= 1e15 or largest < 1e-4:
        return f"{x:z.3g}"
    size, unit = next(
        ((s, u) for s, u in ((1e9, "bn"), (1e6, "m"), (1e3, "k")) if largest >= 1.2 * s), (1, "")
    )
    return "0" if abs(x) < 1e-9 * largest else f"{x / size:,.6g}{unit}"


def _line(axes: Axes, chart: LineChart) -> None:
    axes.axhline(0, color="#9aa4ae", linewidth=0.8)
    if chart.band is not None and len(chart.band.times) == 1:
        axes.vlines(*chart.band, color=_BAND, linewidth=12)
    elif chart.band is not None:
        axes.fill_between(*chart.band, color=_BAND, linewidth=0, zorder=0.4)
    dots = "o" if np.isfinite(chart.values).sum() <= 45 else ""
    axes.plot(chart.times, chart.values, color=_COLOURS[0], linewidth=1.6, marker=dots, markersize=3)
    margin = 0.015 * np.ptp(chart.times) or 1
    axes.set_xlim(chart.times[0] - margin, chart.times[-1] + margin)
    if not (np.abs(np.concatenate([chart.values, *(chart.band or ())[1:]])) > 1e-9).any():
        axes.set_ylim(-1, 1)


def _bars(axes: Axes, chart: BarChart) -> None:
    starts, widths = chart.edges[:-1], np.diff(chart.edges)
    above, below = np.zeros(len(starts)), np.zeros(len(starts))
    gap = 0.07 * widths * (len(starts) <= 70)
    # One outline for each series, not a patch for each bar: there may be thousands.
    sides = np.column_stack([starts + gap, starts + widths - gap]).ravel()
    for (_, values), colour in zip(chart.series, _COLOURS, strict=False):
        for base, part in ((above, np.maximum(values, 0)), (below, np.minimum(values, 0))):
            if part.any():
                low, high = (np.column_stack([row, base]).ravel()[:-1] for row in (base, base + part))
                axes.stairs(high, sides, baseline=low, fill=True, color=colour, linewidth=0)
                base += part
    axes.axhline(0, color=_INK, linewidth=0.6)
    axes.use_sticky_edges = False
    axes.margins(y=0.04)
    axes.set_xlim(chart.edges[0], chart.edges[-1])


def _shares(axes: Axes, chart: AreaChart) -> None:
    times, rows = chart.times, np.array([values for _, values in chart.series])
    if chart.stepped:  # the last step needs some width to be seen
        times, rows = np.append(times, times[-1] + 0.03 * np.ptp(times)), np.hstack([rows, rows[:, -1:]])
    axes.stackplot(times, rows, colors=_COLOURS, linewidth=0, step="post" if chart.stepped else None)
    axes.set(xlim=(times[0], times[-1]), ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _shades(axes: Axes, chart: HeatMap) -> None:
    count = len(chart.states)
    block = -(-count // _CELLS)
    firsts = np.arange(0, count, block)
    values = np.maximum.reduceat(chart.values, firsts, axis=0)
    rows = np.append(firsts, count) - 0.5
    ticks = range(0, count, -(-count // 13))
    names = [shortened(chart.states[tick], 16) for tick in ticks]
    if chart.times is None:
        values, columns = np.maximum.reduceat(values, firsts, axis=1), rows
        axes.set_xticks(ticks, names, rotation=90, parse_math=False)
        axes.set_ylabel("From")
    else:
        columns = np.append(chart.times, chart.times[-1] + 0.03 * np.ptp(chart.times))
    norm = PowerNorm(0.5, 0, 1)
    mesh = axes.pcolormesh(columns, rows, values, cmap="Blues", norm=norm, rasterized=True)
    axes.set_yticks(ticks, names, parse_math=False)
    axes.invert_yaxis()
    if chart.times is not None:
        axes.figure.colorbar(mesh, ticks=[0, 0.05, 0.25, 0.5, 1], format=PercentFormatter(1, decimals=0))
