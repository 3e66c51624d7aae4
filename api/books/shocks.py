"""Shocks, such as "interest + 1%" or "mortality * 1.1", as further bases of a spec."""

import re
from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path
from typing import Any

from ...specs.errors import ThieleError, show, suggest
from ...specs.language.basis import Curve, Rate
from ...specs.language.contract import ends
from ...specs.language.generator import Generator
from ...specs.language.scenarios import Generated, Paths, PathShock
from ...specs.language.spec import Spec
from ...specs.resolve.parameters import move_name
from ...specs.resolve.resources import Resources
from ...specs.resolve.trends import trend_keys, written_trend

SHOCKED = "<shocked>"
_SHOCK = re.compile(r"\s*(.+?)\s*([-+*])\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%|bp)?\s*")


@dataclass(frozen=True)
class Shock:
    """A change to one assumption: it is multiplied by `size` if `scales`, and otherwise `size` is added."""

    name: str  # of a basis entry, or a move
    scales: bool  # or else adds
    size: float

    @property
    def entry(self) -> str:
        """The name of the basis entry that it changes. A move is spelt as the entry that scales it."""
        source, arrow, target = self.name.partition("->")
        return move_name(source.strip(), target.strip()) if arrow else self.name

    def of(self, figures: Any) -> Any:
        """Apply the shock to a number or an array."""
        return figures * self.size if self.scales else figures + self.size

    def formula(self, name: str) -> str:
        """Write the formula that applies the shock to the basis entry of this name."""
        return f"{name} {'*' if self.scales else '+'} ({self.size!r})"


def parse_shocks(text: object) -> list[Shock]:
    """Read the shocks of one scenario, which are written with commas between them."""
    shocks = []
    for part in text.split(",") if isinstance(text, str) else [text]:
        if (
            not isinstance(part, str)
            or not (match := _SHOCK.fullmatch(part))
            or not isfinite(float(match[3]))
        ):
            raise ThieleError(f'{show(part)} is not a shock. Write "interest + 1%" or "mortality * 1.1".')
        size = float(match[3]) / {"%": 100, "bp": 10_000, None: 1}[match[4]]
        if match[1] == "interest" and match[2] != "*" and size >= 1 and not match[4]:
            meant = f"interest {match[2]} {match[3]}%"
            raise ThieleError(f"{show(part.strip())} moves the rate by {size:.0%}. Write {show(meant)}.")
        shocks.append(Shock(match[1], match[2] == "*", -size if match[2] == "-" else size))
    return shocks


class ShockedSpec:
    """A spec to which shocked bases are being added.

    Their entries keep the place where they were written, for the sake of errors. `defaults` are the product's
    own basis entries.
    """

    def __init__(self, resources: Resources, defaults: dict[str, Any]) -> None:
        self._resources, self._spec = resources, resources.spec
        self._main = {**defaults, **self._spec.basis}
        self._bases = {name: dict(entries) for name, entries in self._spec.bases.items()}
        self._origins = dict(self._spec._origins)
        self._helpers = 0

    def spec(self) -> Spec:
        """Give the spec with the bases added so far."""
        spec = self._spec.model_copy(update={"bases": self._bases})
        spec._origins = self._origins
        return spec

    def has(self, like: str | None, shock: Shock) -> bool:
        """Tell whether the spec's basis `like`, or its main one, has the entry or move that a shock names."""
        if "->" in shock.name:
            return shock.entry in self._rated_moves()
        return shock.name in self._main or shock.name in self._spec.bases.get(like or "", {})

    def _rated_moves(self) -> set[str]:
        rated = (transition for transition in self._spec.transitions if transition.rate is not None)
        return {move_name(*ends(move)) for transition in rated for move in transition.move or ()}

    def add(self, basis: str, like: str | None, shocks: list[Shock]) -> None:
        """Define `basis` as the spec's basis `like`, or its main one, after these shocks."""
        entries = self._bases[basis] = dict(self._spec.bases.get(like or "", {}))
        keys = {name: f"bases.{like}.{name}" for name in entries}
        for shock in shocks:
            if "->" in shock.name:
                self._scale_move(entries, shock)
            else:
                self._shock(entries, keys, shock)
        for name, key in keys.items():
            self._origins[f"bases.{basis}.{name}"] = self._spec.origin(key)

    def _helper(self) -> str:
        self._helpers += 1
        return f"shock_part_{self._helpers}"

    def _shock(self, entries: dict[str, Any], keys: dict[str, str], shock: Shock) -> None:
        """Move a basis entry to a new name, and put in its place a shocked entry that reads it."""
        name = shock.name
        if name not in entries and name not in self._main:
            known = suggest(name, self._main, "Entries")
            raise ThieleError(f"[basis] has no entry {show(name)} to shock. {known}")
        entry, key = entries.get(name, self._main.get(name)), keys.pop(name, f"basis.{name}")
        if isinstance(entry, Rate) and entry.form is None and name in self._main:
            entry = self._with_options(entries, keys, name, entry)
        if isinstance(entry, Curve):
            entries[name] = self._curve(entry, key, shock)
            return
        if isinstance(entry, Paths | Generated):
            entries[name], keys[name] = self._paths(entries, keys, entry, key, shock), key
            return
        plain = self._helper()
        entries[plain], keys[plain] = entry, key
        if not isinstance(entry, Rate):
            entries[name] = shock.formula(plain)
        elif name == "interest":
            entries[name] = Rate(force=shock.formula(plain))
        elif shock.scales:
            entries[name] = Rate(of=plain, scale=shock.size)
        else:
            raise ThieleError(
                f"a figure added to {show(name)} could be a force or a probability. Scale it: {name} * 1.1."
            )

    def _paths(
        self, entries: dict[str, Any], keys: dict[str, str], entry: Paths | Generated, key: str, shock: Shock
    ) -> Paths | Generated:
        """Shock a generator's drift or curve, and otherwise the paths themselves. The draws stay the same."""
        kind = self._resources.registry.generator(entry.model) if isinstance(entry, Generated) else None
        if not isinstance(entry, Generated) or kind is None or kind.trend is None:
            if kind is not None and kind.force is not Generator.force and not shock.scales:
                raise ThieleError(
                    f"a figure cannot be added to {show(shock.name)}. Scale it: {shock.name} * 1.1."
                )
            return entry.shocked(PathShock(shock.size, 0) if shock.scales else PathShock(1, shock.size))
        trend, known = self._helper(), {**self._main, **entries}
        written = written_trend(entry, kind, key, known)
        if isinstance(written, Rate):  # a force, which is shocked as that of interest is
            written = Rate(force=shock.formula(f"({written.force})"))
            entries[trend], keys[trend] = written, f"{key}.{kind.trend}"
        else:
            # An entry that the trend names is copied, so that a curve is shocked as a curve.
            named = isinstance(written, str) and isinstance(known.get(written), Curve)
            entries[trend] = known[str(written)] if named else written
            keys[trend] = keys.get(str(written), f"basis.{written}") if named else f"{key}.{kind.trend}"
            if isinstance(written, str) and isinstance(known.get(written), Rate):
                entries[trend] = f"exp({written}) - 1"
            self._shock(entries, keys, replace(shock, name=trend))
        kept = {name: x for name, x in (entry.model_extra or {}).items() if name not in trend_keys(kind)}
        return Generated.model_validate({"model": entry.model, **kept, kind.trend: trend})

    def _with_options(self, entries: dict[str, Any], keys: dict[str, str], name: str, options: Rate) -> Any:
        """An entry that only gives options for the main one, written so that it stands alone."""
        main, scale = self._helper(), self._helper()
        entries[main], keys[main] = self._main[name], f"basis.{name}"
        if isinstance(self._main[name], Rate):
            return options.model_copy(update={"of": main})
        entries[scale] = options.scale
        return f"{main} * {scale}"

    def _curve(self, curve: Curve, key: str, shock: Shock) -> Curve:
        import polars as pl

        if isinstance(curve.curve, pl.DataFrame):  # perhaps shocked already, so not what the key has read
            points = self._resources.reader.curve(curve, Path())
        else:
            points = self._resources.read(key, lambda reader, folder: reader.curve(curve, folder))
        years, rates, holds = points.maturities, points.values, points.holds
        if holds == "discount":
            years, holds = years[years > 0], "spot"
            rates = rates[points.maturities > 0] ** (-1 / years) - 1
        if (shocked := shock.of(rates)).min() <= -1:
            raise ThieleError("the shock takes the curve to -100% or below. Use a smaller one.", key=key)
        frame = pl.DataFrame({"maturity": years, "rate": shocked})
        return Curve(
            curve=frame,
            holds=holds,
            compounding=points.compounding,
            maturity_unit="years",
            between=curve.between,
            beyond=curve.beyond,
            unit="decimal",
        )

    def _scale_move(self, entries: dict[str, Any], shock: Shock) -> None:
        """Add the entry by which the rates of a move in the spec are scaled."""
        if not shock.scales or shock.entry not in self._rated_moves():
            raise ThieleError(
                f"{show(shock.name)} can be shocked only by scaling a [[transition]] of the spec that has a "
                "rate. Otherwise name an entry of [basis], as in mortality * 1.1."
            )
        earlier = entries[shock.entry].scale if shock.entry in entries else 1.0
        entries[shock.entry] = Rate(scale=earlier * shock.size)
