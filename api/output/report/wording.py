"""A spec's entries in words: when things happen, and the conventions that its silence chooses."""

from collections.abc import Iterator, Sequence
from typing import Any

from ....specs.language.base import AtAge
from ....specs.language.basis import Curve, Entry, Rate
from ....specs.language.contract import PAID, Account, Payment, Transition
from ....specs.language.extrapolation import Extrapolation
from ....specs.language.scenarios import Generated, Paths
from ....specs.language.spec import Spec
from ....specs.language.updates import Update
from ....specs.model.curves import curve_wording
from ....specs.model.extrapolation import extrapolate, extrapolation_wording
from ....specs.resolve.fields import Fields
from ....specs.resolve.resources import Resources
from ...provenance.spec_values import written

_LISTED = 8
_TIMINGS = {"advance": "in advance", "arrears": "in arrears", "middle": "in the middle of each period"}
_PAID = {word: f"at the {word.replace('-of-', ' of the ')}" if "-of-" in word else word for word in PAID}
_FREQUENCIES = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_WITHIN_YEAR = {"uniform": "uniform exits", "constant-force": "constant force", "balducci": "Balducci's rule"}
_BEYOND = {None: "no rate", "repeat": "the last rate repeats", "certain": "exit is certain"}


def listed(names: Sequence[str]) -> str:
    """Join the first few names with commas, and count the rest."""
    shown = ", ".join(name.replace("->", "→") for name in names[:_LISTED])
    return shown + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


def entry_conventions(name: str, entry: Entry, over: Sequence[Rate], key: str, resources: Resources) -> str:
    """Say how a basis entry is read. `over` are options that prevail over the entry's own."""
    if isinstance(entry, Curve):
        points = resources.read(key, lambda reader, folder: reader.curve(entry, folder))
        spread = f" plus a spread of {100 * entry.spread:g}%" if entry.spread else ""
        holds = f"Holds {curve_wording(points)}{spread}, from the valuation date"
        if isinstance(entry.beyond, Extrapolation):
            return f"{holds}; {extrapolation_wording(entry.beyond, extrapolate(points, entry.beyond).alpha)}."
        beyond = "the last forward rate holds" if entry.beyond else "no rate"
        return f"{holds}; {entry.between} between maturities; past its end, {beyond}."
    if isinstance(entry, Paths):
        return f"A path for each scenario, from the valuation date. The figures are read as: {entry.holds}."
    if isinstance(entry, Generated):
        return f"A path for each scenario, drawn by the generator {entry.model} from the valuation date."
    if name == "interest":
        return "Force of interest." if isinstance(entry, Rate) else "Annual effective rate."
    if not isinstance(entry, Rate):
        return ""
    by_case = dict(_rate_conventions(entry, over, (), key, resources))
    if len(set(by_case.values())) == 1:
        return next(iter(by_case.values()))
    return " ".join(f"{case.rpartition('.cases.')[2]}: {words}" for case, words in by_case.items())


def _rate_conventions(
    rate: Rate | str, over: Sequence[Rate], under: Sequence[Rate], key: str, resources: Resources
) -> Iterator[tuple[str, str]]:
    if isinstance(rate, str) or rate.of is not None:
        yield key, f"As for {rate if isinstance(rate, str) else rate.of}, where not written otherwise."
        return
    for case, case_rate in (rate.cases or {}).items():
        yield from _rate_conventions(case_rate, over, (rate, *under), f"{key}.cases.{case}", resources)
    if rate.cases:
        return

    def option(name: str) -> Any:
        return next((x for layer in (*over, rate, *under) if (x := getattr(layer, name)) is not None), None)

    holds = getattr(resources._read.get(key), "holds", rate.holds)  # a file may settle this itself
    if option("fractional") is None and (rate.form in ("force", "law") or holds == "force"):
        parts = ["A force per year"]
    else:
        parts = [
            f"Yearly probabilities, with {_WITHIN_YEAR[option('fractional') or 'uniform']} within a year",
            "as seen beside the other dependent rates" if option("dependent") else "acting as if alone",
        ]
    if rate.form in ("l", "table") or isinstance(rate.q or rate.force, tuple):
        parts.append(f"past the last entry, {_BEYOND[option('beyond')]}")
    yield key, "; ".join(parts) + "."


def when(item: Payment | Transition | Account | Update, fields: Fields) -> str:
    """Say in a sentence when a payment, a move, an update or an account's rule applies."""

    def setting(value: Any) -> Any:
        """The value of a field, if `value` names one that all the policies share."""
        known = isinstance(value, str) and value in fields.settings and value not in fields.columns
        return (
            by_case if known and isinstance(by_case := fields.settings[value], str | int | float) else value
        )

    def time(value: Any) -> str:
        value = setting(value)
        if isinstance(value, AtAge):
            return f"age {written(setting(value.age))}"
        return written(value) if isinstance(value, str) else f"time {written(value)}"

    moving, frequency = isinstance(item, Transition), setting(item.frequency)
    if isinstance(item, Payment) and item.on:
        paid = setting(item.paid or "immediately")
        parts = [f"on {listed(item.on)}", f"paid {_PAID.get(paid, f'as {paid} says')}"]
    elif (at := getattr(item, "at", None)) is not None:
        parts = [f"once, at {time(at)}"]
        parts += [_TIMINGS["arrears"]] * (setting(item.timing) == "arrears")
    elif moving and frequency is None:
        parts = ["at any moment"]
    elif frequency == "continuous":
        parts = ["continuously"]
    else:
        often = _FREQUENCIES.get(frequency or 1, frequency)
        often = often if often in _FREQUENCIES.values() else f"{written(frequency)} times a year"
        timing = setting(item.timing or ("arrears" if moving else "advance"))
        ending = moving and timing == "arrears"
        parts = [often, "at the end of each period" if ending else _TIMINGS.get(timing, f"as {timing} says")]
    if isinstance(item, Payment) and item.state:
        parts.insert(0, f"while in {listed(item.state)}")
    parts += [f"{word} {time(x)}" for word, x in (("from", item.start), ("until", item.end)) if x is not None]
    parts = [part for part in parts if part != "from time 0"]
    if isinstance(item, Payment):
        parts += ["times count from the start of the stay"] * (item.clock == "stay")
        parts += ["before that date's moves"] * item.before_moves
    if isinstance(item, Transition):
        parts += [f"on the life {item.life}"] * bool(item.life) + ["the stay runs on"] * item.keep_stay
        if item.factor is not None:
            parts.append(f"later payments are multiplied by {written(item.factor)}")
    text = "; ".join(parts)
    return f"{text[0].upper()}{text[1:]}."


def source_of(spec: Spec) -> str:
    """Say which file a spec is from, or that it was given in Python."""
    own, _ = spec.origin("")
    return f"From {own.name}" if own else "From a spec given in Python"
