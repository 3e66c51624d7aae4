"""A regime of capital, as frozen data: its stresses, how they are totalled, and its risk margin."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from ..errors import ThieleError, show, suggest
from .base import BadKey, Formula, Frozen, Names
from .basis import Lookup
from .extrapolation import DecimalRate
from .formula import KEYWORDS, names_in, parse
from .spec import Origin, locate

# Results have columns of these names beside those of the stresses.
_TAKEN = ("id", "t", "best_estimate", "recoverable", *KEYWORDS)
_Share = Annotated[DecimalRate, Field(gt=0)]


class Cited(Frozen):
    """A part of a regime, which can say where its figures come from."""

    source: str = Field("", description="The article or paper that gives its figures.")
    unconfirmed: str = Field(
        "", description="A note of anything that has not been checked against that source."
    )


class MoveStress(Frozen):
    """A change to the transitions of one kind."""

    scale: Formula | None = Field(
        None, description="Multiplies the rate: the probability of a table, or the force of a law."
    )
    most_change: _Share | None = Field(
        None, description="The largest change that `scale` may make to the rate."
    )
    below: _Share | None = Field(
        None, description="`scale` applies only to a probability that is below this."
    )
    staying: float | None = Field(
        None,
        ge=1,
        description="With `below`: for any higher probability, this multiplies the probability of not "
        "moving.",
    )
    add: Formula | None = Field(
        None, description="An addition to each life's yearly probability of this transition."
    )
    years: float | None = Field(
        None, gt=0, description="The years for which `scale` and `add` apply; by default for ever."
    )
    at_once: Formula | None = Field(
        None, description="The share of the policies that moves at once, as in a mass lapse."
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if self.scale is None and self.add is None and self.at_once is None:
            raise ValueError("this changes nothing. Give scale, add or at_once.")
        needs = {"most_change": self.scale, "below": self.scale, "staying": self.below}
        for key, needed in (needs | {"years": self.add if self.scale is None else self.scale}).items():
            if getattr(self, key) is not None and needed is None:
                partner = {"staying": "below", "years": "scale or add"}.get(key, "scale")
                raise BadKey(key, f"this key goes with {partner}. Add that, or remove it.")
        return self


class PaymentStress(Frozen):
    """A change to the payments of one kind or tag."""

    scale: Formula = Field(1, description="Multiplies the amounts of the payments.")
    inflation: Formula = Field(0, description="An addition to their yearly growth from the valuation date.")


class Stress(Cited):
    """One set of changes, whose charge is the loss that they cause together."""

    moves: dict[str, MoveStress] = Field(
        {}, description="The change to each kind of transition, such as death or lapse."
    )
    payments: dict[str, PaymentStress] = Field(
        {},
        description="The change to each kind or tag of payment. An entry for a tag prevails over one for a "
        "kind.",
    )
    spot: Formula | None = Field(
        None, description="A formula for the stressed annual spot rate, from the rate `r` at maturity `m`."
    )
    least_spot: Formula | None = Field(None, description="A floor on the stressed rate at maturity `m`.")
    ufr: DecimalRate | None = Field(
        None,
        description="The change in the ultimate forward rate. With it, only the liquid rates are stressed, "
        "and the curve is extrapolated again.",
    )
    where: Formula = Field(1, description="Only the policies whose fields meet this condition are stressed.")
    select: bool = Field(False, description="Whether to count only the policies whose best estimate rises.")

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if not self.moves and not self.payments and self.spot is None:
            raise ValueError("this stress changes nothing. Give moves, payments or spot.")
        for key in ("least_spot", "ufr"):
            if getattr(self, key) is not None and self.spot is None:
                raise BadKey(key, "this key goes with spot. Add that, or remove it.")
        return self


class Total(Cited):
    """A charge that is worked out from stresses, volumes and other totals."""

    largest: Names = Field(
        (), description="The total is the largest of these stresses or totals, and at least 0."
    )
    of: Names = Field(
        (), description="The total combines these stresses or totals by `correlation`. Each is at least 0."
    )
    correlation: tuple[tuple[float, ...], ...] = Field(
        (), description="The correlation matrix, with a row for each name in `of`."
    )
    formula: Formula | None = Field(
        None, description="The total is this formula of stresses, totals and volumes."
    )

    @property
    def parts(self) -> list[str]:
        """The names that it reads. Those of a formula include any functions and tables."""
        in_formula = names_in(parse(self.formula)) if isinstance(self.formula, str) else ()
        return list(dict.fromkeys((*self.largest, *self.of, *in_formula)))

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum((bool(self.largest), bool(self.of), self.formula is not None)) != 1:
            raise ValueError("give one of largest, formula, and of with correlation.")
        size = len(self.of)
        if len(set(self.of)) < size:
            raise BadKey("of", "a name is listed twice. Remove one.")
        if len(self.correlation) != size or any(len(row) != size for row in self.correlation):
            raise BadKey("correlation", f"`of` has {size} names. Give {size} rows of {size} numbers.")
        matrix = np.array(self.correlation).reshape(size, size)
        if (matrix != matrix.T).any() or (matrix.diagonal() != 1).any() or (np.abs(matrix) > 1).any():
            message = "write a symmetric matrix of numbers from -1 to 1, with 1 on its diagonal."
            raise BadKey("correlation", message)
        return self


class Volume(Cited):
    """A measure of the book's size, which the formula of a total may read."""

    payments: str | None = Field(
        None,
        description="The volume is one year's payments of this kind or tag. Without this key, it is the "
        "best estimate.",
    )
    years_ago: int = Field(
        1, ge=0, le=10, description="When that year began: 1 for the last 12 months, 0 for the next."
    )
    where: Formula = Field(1, description="Only the policies whose fields meet this condition are counted.")


class Margin(Cited):
    """A risk margin, as the cost of holding one of the charges until the book has run off."""

    of: str = Field(description="The stress or total that is the capital on which the margin is charged.")
    cost: DecimalRate = Field(ge=0, description="The cost-of-capital rate.")
    weight: Formula = Field(1, description="Multiplies the capital held after `t` years.")


class Regime(Frozen):
    """The rules by which capital is worked out. `thiele.capital` reads one from a TOML file."""

    format: Literal[1] = Field(1, description="The version of the format.")
    title: str = Field("", description="The regime's name in words.")
    left_out: Names = Field((), description="The parts of the rules that this file does not cover.")
    fields: dict[str, bool | float] = Field(
        {}, description="Defaults for the policy fields that its formulas use."
    )
    tables: dict[str, Lookup] = Field({}, description="Look-up tables, as in a spec.")
    stress: dict[str, Stress] = Field(min_length=1, description="The stresses, by name.")
    volume: dict[str, Volume] = Field(
        {}, description="Measures of the book's size, such as premiums, by name."
    )
    total: dict[str, Total] = Field({}, description="The totals that combine the stresses, by name.")
    margin: Margin | None = Field(None, description="How the risk margin is worked out.")

    # As in a spec: the file and spelling of each key, and the text of each file.
    _origins: dict[str, Origin] = PrivateAttr(default_factory=dict)
    _texts: dict[Path | None, str] = PrivateAttr(default_factory=dict)

    def locate(self, error: ThieleError) -> ThieleError:
        """Give `error` the file and line that hold its key."""
        return locate(self._origins, error, self._texts)

    def files(self) -> list[Path]:
        """The regime's own file and those that it includes."""
        return [path for path in self._texts if path is not None]

    @property
    def name(self) -> str:
        """Its title, or else the name of its file."""
        path, _ = self._origins.get("", (None, ""))
        return self.title or (path.stem if path else "A regime of your own")

    def charges(self) -> list[str]:
        """List the stresses in their order, with each total after its parts, and volumes counting last."""
        stresses = list(self.stress)

        def place(name: str) -> int:
            parts = [part for part in self.beneath(name) if part not in self.total]
            return max((stresses.index(p) if p in self.stress else len(stresses) for p in parts), default=0)

        return sorted((n for n in self.beneath(*stresses, *self.total) if n not in self.volume), key=place)

    def policy_formulas(self) -> Iterator[str]:
        """Yield every formula that is read for each policy, and so may name its fields."""
        formulas: list[object] = [volume.where for volume in self.volume.values()]
        for stress in self.stress.values():
            formulas += [stress.where, *(x for p in stress.payments.values() for x in (p.scale, p.inflation))]
            formulas += [x for move in stress.moves.values() for x in (move.scale, move.add, move.at_once)]
        yield from (formula for formula in formulas if isinstance(formula, str))

    def beneath(self, *names: str) -> list[str]:
        """List these names with all that they are worked out from, each after its own parts."""
        ordered: dict[str, None] = {}

        def visit(name: str, above: tuple[str, ...]) -> None:
            if name in above:
                circle = " -> ".join((*above[above.index(name) :], name))
                raise BadKey(f"total.{name}", f"these totals read each other: {circle}. Change one.")
            if name not in ordered and (name in self.stress or name in self.volume or name in self.total):
                for part in self.total[name].parts if name in self.total else ():
                    visit(part, (*above, name))
                ordered[name] = None

        for name in names:
            visit(name, ())
        return list(ordered)

    @model_validator(mode="after")
    def _names_fit(self) -> Self:
        sections: dict[str, str] = {}
        for section in ("tables", "stress", "volume", "total"):
            for name in getattr(self, section):
                if not name.isidentifier() or name in _TAKEN:
                    message = f"{show(name)} cannot be used as a name. Write another, such as lapse_up."
                    raise BadKey(f"{section}.{name}", message)
                if sections.setdefault(name, section) != section:
                    raise BadKey(f"{section}.{name}", f"this is {sections[name]}.{name} too. Rename one.")
        charges = [*self.stress, *self.total]
        listed = [
            (f"total.{name}.{key}", part)
            for name, total in self.total.items()
            for key in ("largest", "of")
            for part in getattr(total, key)
        ]
        for key, part in [*listed, *([("margin.of", self.margin.of)] if self.margin else [])]:
            if part not in charges:
                raise BadKey(key, f"no stress or total {show(part)}. {suggest(part, charges, 'Names')}")
        self.beneath(*self.total)
        for name in self.beneath(self.margin.of) if self.margin else ():
            if name in self.stress and self.stress[name].spot is not None:
                message = f"this holds {show(name)}, but a stress of interest is not projected. Take it out."
                raise BadKey("margin.of", message)
        return self
