"""Results laid out for reading."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..api.display.precision import amount
from .reporting import blocks, time_cells, years
from .text import columns, decimals, printable

if TYPE_CHECKING:
    from .. import Valuation

_STATES_SHOWN = 12


def valuation_text(summary: Mapping[str, Any], valuation: "Valuation") -> str:
    """Lay out one policy's figures and yearly reserves, from the summary of its `ResultContent`."""
    from ..api.output.content import caveat_lines

    places = decimals([summary["reserve"], *summary["present_values"].values()])
    parts = [_title(summary)]
    parts += _named("Solved", summary["solved"])
    when = f"at t = {years(valuation.duration)}, in state {printable(valuation.state)}"
    parts.append(f"Present values {when}\n{_present_values(summary, places)}")
    parts += _reinsurance(summary, places)
    parts += _named("Figures", summary["figures"])
    parts += _scenarios(summary, places)

    times, by_state = summary["reserves"]["t"], summary["reserves"]["states"]
    others = [state for state in by_state if state != valuation.state][: _STATES_SHOWN - 1]
    states = [state for state in by_state if state == valuation.state or state in others]
    if "scenarios" in summary and len(times) == 1:  # the one row would repeat the reserve
        return "\n\n".join([*parts, "For reserves at later dates, follow one path with --scenario K."])
    time, *labels = time_cells(times, valuation._context.calendar)
    for block in blocks(states):
        rows = [
            [label, *("" if by_state[s][i] is None else amount(by_state[s][i], places) for s in block)]
            for i, label in enumerate(labels)
        ]
        parts.append(f"Reserves by year and state\n{columns([[time, *block], *rows], left=0)}")
    if lines := caveat_lines(valuation, (state for state in states if any(by_state[state]))):
        parts.append(printable("\n".join(lines)))
    if len(states) < len(by_state):
        parts.append(f"These are {len(states)} of {len(by_state):,} states. --format csv gives them all.")
    return "\n\n".join(parts)


def book_text(summary: Mapping[str, Any]) -> str:
    """Lay out a book's counts, totals and groups, from the summary of its `ResultContent`."""
    places = decimals([summary["reserve"], *summary["present_values"].values()])
    counts = [("valued", f"{summary['policies']:,}"), ("rejected", f"{summary['rejected']:,}")]
    totals = _present_values(summary, places)
    parts = [_title(summary), f"Policies\n{columns(counts)}", f"Total present values\n{totals}"]
    parts += _reinsurance(summary, places)
    parts += _named("Figures", summary["figures"])
    parts += _scenarios(summary, places)
    if groups := summary.get("groups"):
        parts.append(f"Groups\n{_groups(groups, places, summary.get('reinsurance'))}")
    if stats := summary.get("stats"):
        parts.append(stats_text(stats))
    return "\n\n".join(parts)


def stats_text(stats: Mapping[str, Any]) -> str:
    """Lay out what ran in a book: the counts and times of each task that had any work, and the fall-backs."""
    tasks = {task: counts for task, counts in stats.items() if isinstance(counts, Mapping)}
    renewal = ["renewal"] if any(counts["renewal"] for counts in tasks.values()) else []
    methods = ["shared", "compiled", *renewal, "numpy"]
    rows = [
        [task, *(f"{counts[method]:,}" for method in methods), f"{counts['seconds']:.2f}"]
        for task, counts in tasks.items()
        if any(counts[method] for method in methods)
    ]
    times = f"  The run took {stats['seconds']:.2f} s, with {stats['compile_seconds']:.2f} s of compiling."
    parts = [f"What ran\n{columns([['task', *methods, 'seconds'], *rows])}\n{times}"]
    by_heading: dict[str, list[str]] = {}
    for each in stats["fallbacks"]:
        # Scenarios that are valued one by one may still be compiled.
        heading = "A slower route" if each["reason"].startswith("the scenarios are") else "Left to NumPy"
        place = f" ({each['key']})" if each["key"] else ""
        line = f"  {each['task']}, {each['policies']:,}: {each['reason']}{place}"
        by_heading.setdefault(heading, []).append(line)
    parts += [printable("\n".join([heading, *lines])) for heading, lines in by_heading.items()]
    return "\n\n".join(parts)


def _groups(groups: Sequence[Mapping[str, Any]], places: int, reinsurance: Mapping[str, Any] | None) -> str:
    from ..api.policy.ceded import CededColumns

    # A screen has no room for each treaty's own columns, which the other formats give.
    ceded = CededColumns(tuple(reinsurance["treaties"] if reinsurance else ()))
    in_total = CededColumns(ceded.treaties[:1]).names
    names = [name for name in groups[0] if name in in_total or name not in ceded.names]
    labels = names.index("policies")
    digits = {name: decimals(group[name] or 0 for group in groups) for name in names[labels + 1 :]}
    digits |= {name: places for name in digits if name in ("reserve", *in_total) or name.startswith("pv_")}
    rows = (
        [
            *(group[name] for name in names[:labels]),
            f"{group['policies']:,}",
            *("" if group[name] is None else amount(group[name], n) for name, n in digits.items()),
        ]
        for group in groups
    )
    return columns([names, *rows], left=labels)


def _reinsurance(summary: Mapping[str, Any], places: int) -> list[str]:
    """The sections on the treaties and on the reserve net of them; none if there is no treaty."""
    if (reinsurance := summary.get("reinsurance")) is None:
        return []
    from ..api.display.tables import reinsurance_rows

    reserves = [(name, amount(reinsurance[name], places)) for name in ("gross", "ceded", "net")]
    return [
        f"Present values of reinsurance\n{columns(reinsurance_rows(reinsurance, places))}",
        f"Reserve and reinsurance\n{columns(reserves)}",
    ]


def _scenarios(summary: Mapping[str, Any], places: int) -> list[str]:
    """The section on standard errors and time values; none if there are no economic scenarios."""
    if (scenarios := summary.get("scenarios")) is None:
        return []
    amounts = {f"pv_{name}": (name, x) for name, x in summary["present_values"].items()}
    amounts["reserve"] = ("Reserve", summary["reserve"])
    if reinsurance := summary.get("reinsurance"):
        amounts |= {f"{side}_reserve": (f"Reserve, {side}", reinsurance[side]) for side in ("ceded", "net")}
    figures = {
        name: (name, x) for name, x in summary["figures"].items() if name in scenarios["standard_errors"]
    }
    headings = {"standard_errors": "standard error"}
    if scenarios["central"] is not None:
        headings |= {"central_values": "central", "time_values": "time value"}
    rows = [["", "mean", *headings.values()]]
    for name, (label, mean) in (amounts | figures).items():
        digits = places if name in amounts else decimals([mean])
        cells = (mean, *(scenarios[key].get(name) for key in headings))
        rows.append([label, *("" if x is None else amount(x, digits) for x in cells)])
    seed = "" if scenarios["seed"] is None else f", seed {scenarios['seed']}"
    return [f"Over {scenarios['count']:,} scenarios{seed}\n{columns(rows)}"]


def _named(heading: str, figures: Mapping[str, float]) -> list[str]:
    """A section of figures that need not be amounts, so that each has its own decimals; none if empty."""
    rows = [(name, amount(figure, decimals([figure]))) for name, figure in figures.items()]
    return [f"{heading}\n{columns(rows)}"] if rows else []


def _title(summary: Mapping[str, Any]) -> str:
    plugin = summary["plugin"]
    supplier = f"{plugin['name']} {plugin['version']}".strip()
    return printable(summary["product"] + ("" if plugin["name"] == "thiele" else f" (from {supplier})"))


def _present_values(summary: Mapping[str, Any], places: int) -> str:
    figures = [*summary["present_values"].items(), ("Reserve", summary["reserve"])]
    return columns((name, amount(figure, places)) for name, figure in figures)
