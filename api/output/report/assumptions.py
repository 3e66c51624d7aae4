"""What was assumed, as rows of text: fields, basis, moves, payments and conventions."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from ....specs.language.basis import Rate
from ....specs.resolve.calendar import is_date_field
from ....specs.resolve.fields import SOLVE, FieldFormula, is_birth_year_field
from ....specs.resolve.names import BasisEntry, NamedAccount, NamedFormula, NamedTable
from ...policy.cohort import ValuationPlan
from ...policy.request import ValuationRequest
from ...provenance.spec_values import written
from .wording import entry_conventions, listed, when

ListingRow = tuple[str, ...]

_FROM_DATES = ("entry_age", "entry_year", "duration")  # endings of the fields that dates can give
_SETTLED = (
    ("Time", "t is in years since entry. Ages are exact unless age_basis says otherwise."),
    (
        "Reserve",
        "The expected present value of benefits and expenses less premiums, given the state. Positive is a "
        "liability. It is read before that day's premium, so at maturity it equals the maturity benefit.",
    ),
    (
        "One date",
        "First payments marked before_moves; then dated moves and the payments on them; then payments in "
        "arrears. The reserve and the state are read next, and all other payments come after.",
    ),
    ("Amounts", "An amount paid in instalments or continuously is an amount a year."),
    ("Late claims", "A claim that is paid later counts from the move, and is in no later reserve."),
    (
        "Accuracy",
        "Reserves and present values are right to 1e-9 of the contract's largest present value; to 1e-6 "
        "where the stay is read in a state that can be entered again.",
    ),
)


class Assumptions:
    """The assumptions of one policy, or of every kind of policy in a book, as rows of text.

    A row that several kinds share is given once.
    """

    def __init__(
        self, request: ValuationRequest, plans: Sequence[ValuationPlan], sources: Mapping[str, str]
    ) -> None:
        self.request, self.plans, self.sources = request, plans, sources

    def fields(self, from_file: Mapping[str, str]) -> list[ListingRow]:
        """List each field's name, value, origin and meaning.

        `from_file` has the column or formula of each.
        """
        request = self.request
        declared = request.product.model_fields
        names = [*from_file, *request.written, *(n for p in self.plans for n in p.resolution.fields.taken)]
        if any(name.endswith("birth_date") for name in names):
            names.append("age_basis")
        if not self.plans[0].resolution.fields.from_file:  # only a book multiplies by it
            names = [name for name in names if name != "count"]
        names = [name for name in names if not is_birth_year_field(name)]  # the date of birth is listed
        rows: list[ListingRow] = []
        for name in dict.fromkeys(names):
            value_and_origin = (from_file[name], "File") if name in from_file else self._field(name)
            if value_and_origin:
                meaning = (declared[name].description or "") if name in declared else ""
                rows.append((name, *value_and_origin, meaning.replace("`", "")))
        return rows

    def _field(self, name: str) -> tuple[str, str] | None:
        request, fields = self.request, self.plans[0].resolution.fields
        origin = "This run" if name in request.keywords else "Spec" if name in request.written else "Default"
        stated = request.written.get(name)
        if stated is None and name in fields.declared:
            stated = fields.declared[name].field.default
        setting = stated if is_date_field(name) else fields.settings.get(name)
        if setting is None or name in fields.columns:
            return None
        if name.endswith(_FROM_DATES) and any(map(is_date_field, request.written)):
            origin = "Dates" if isinstance(setting, float) and setting != stated else origin
        if setting is SOLVE:
            return "solve", origin
        return written(setting.source if isinstance(setting, FieldFormula) else setting), origin

    def basis(self) -> list[ListingRow]:
        """List each basis entry's name, value, conventions and source, for every basis that is read."""
        rows, keys = [], []
        for plan in self.plans:
            resolution = plan.resolution
            valued = resolution.scope(plan.basis).meanings
            for basis in dict.fromkeys([plan.basis, *self._bases(plan)]):
                for name, named in resolution.scope(basis).meanings.items():
                    own = basis == plan.basis
                    if isinstance(named, BasisEntry) and (own or _differs(named, valued.get(name))):
                        label = name if own else f"{name} ({basis or 'main'} basis)"
                        rows.append((label, *self._entry(name, named)))
                        keys += [named.key, *(key for key, _ in named.options)]
            for key, transition in resolution.transitions:
                if isinstance(rate := transition.rate, Rate) and rate.form not in ("force", "of"):
                    named = BasisEntry(f"{key}.rate", rate)
                    rows.append((listed(transition.move or ()), *self._entry("", named)))
                    keys.append(named.key)
        rest = [(key, "", "", text) for key, text in self.sources.items() if not _under(key, keys)]
        return _distinct([*rows, *rest])

    @staticmethod
    def _bases(plan: ValuationPlan) -> Iterator[str]:
        models = [*plan.model.family, *(plan.pricing.model.family if plan.pricing else ())]
        yield from (model.basis for model in models)
        figures = {**plan.resolution.contract.figures, **plan.resolution.spec.figures}
        yield from (plan.resolution.basis_key(figure.basis) for figure in figures.values() if figure.basis)

    def _entry(self, name: str, named: BasisEntry) -> ListingRow:
        options = [rate for _, rate in named.options]
        keys = [named.key, *(key for key, _ in named.options)]
        return (
            "; with ".join(map(written, [named.entry, *options])),
            entry_conventions(name, named.entry, options, named.key, self.request.resources),
            "; ".join(dict.fromkeys(text for key, text in self.sources.items() if _under(key, keys))),
        )

    def moves(self) -> list[ListingRow]:
        """List each move, with its rate or share and when it is made."""
        return _distinct(
            (
                listed(move.move or ("Between the states",)),
                written(move.rate)
                if move.rate is not None
                else f"share {written(move.probability)}"
                if move.matrix is None
                else f"matrix {written(move.matrix)}",
                when(move, plan.resolution.fields),
            )
            for plan in self.plans
            for _, move in plan.resolution.transitions
        )

    def payments(self) -> list[ListingRow]:
        """List each payment's name, kind and amount, and when it is paid."""
        return _distinct(
            (payment.name, payment.kind, written(payment.amount), when(payment, plan.resolution.fields))
            for plan in self.plans
            for _, payment in plan.resolution.payments
        )

    def treaties(self) -> list[ListingRow]:
        """List each reinsurance treaty's name, kind and terms."""
        return [
            (treaty.name, treaty.kind, written(treaty.model_dump(exclude={"name", "kind"})))
            for treaty in self.request.spec.treaties
        ]

    def premiums(self) -> set[str]:
        """Name the payments that are premiums."""
        return {name for name, kind, *_ in self.payments() if kind == "premium"}

    def definitions(self) -> list[ListingRow]:
        """Name, kind and definition of each formula, look-up table, account, update and figure."""
        rows: list[ListingRow] = []
        for plan in self.plans:
            resolution = plan.resolution
            for name, named in resolution.scope(plan.basis).meanings.items():
                if isinstance(named, NamedFormula):
                    call = f"({', '.join(named.parameters)})" if named.parameters else ""
                    rows.append((name + call, "formula", written(named.body)))
                elif isinstance(named, NamedTable):
                    rows.append((name, f"table, {named.table.between} between keys", written(named.table)))
                elif isinstance(named, NamedAccount):
                    changes = when(named.account, resolution.fields)
                    rows.append((name, "account", f"{written(named.account)}. {changes}"))
            for number, (_, update) in enumerate(resolution.scope(plan.basis).updates, 1):
                dates = when(update, resolution.fields)
                rows.append((f"update {number}", "update", f"{'; then '.join(update.set)}. {dates}"))
            figures = {**resolution.contract.figures, **resolution.spec.figures}
            rows += [(name, "figure", written(figure)) for name, figure in figures.items()]
        return _distinct(rows)

    def conventions(self) -> list[ListingRow]:
        """List the conventions of the valuation, each as a topic and its rule."""
        solving = [
            (
                f"Solving for {plan.pricing.field}",
                f"It makes {plan.target_figure} meet its target."
                if plan.target_figure
                else f"It makes the reserve zero at entry in the state {plan.model.states[0]}, on the "
                f"{plan.pricing.model.basis or 'main'} basis.",
            )
            for plan in self.plans
            if plan.pricing
        ]
        return _distinct([*solving, *_SETTLED])


def _differs(named: BasisEntry, other: object) -> bool:
    def keys(entry: BasisEntry) -> list[str]:
        return [entry.key, *(key for key, _ in entry.options)]

    return not isinstance(other, BasisEntry) or keys(named) != keys(other)


def _under(key: str, parents: Iterable[str]) -> bool:
    return any(key == parent or key.startswith((f"{parent}.", f"{parent}[")) for parent in parents)


def _distinct(rows: Iterable[ListingRow]) -> list[ListingRow]:
    return list(dict.fromkeys(rows))
