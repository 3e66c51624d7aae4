"""A chain that moves at the end of each period, by a transition matrix."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from ...specs import limits
from ...specs.errors import ThieleError
from ...specs.language.base import Quantity, is_number
from ...specs.language.contract import Contract, Payment, StateName, Transition, ends
from ...specs.language.formula import parse
from ...specs.language.matrices import Matrix
from ...specs.language.product import Product, Term
from ...specs.language.usual import Usual
from .fields import Amount, Years


def _by_move(amounts: dict[str, Quantity]) -> dict[str, Quantity]:
    spaced: dict[str, Quantity] = {}
    for written, amount in amounts.items():
        if (move := " -> ".join(ends(written))) in spaced:
            raise ValueError(f'"{move}" is listed twice. Remove one.')
        spaced[move] = amount
    return spaced


_StateNames = Annotated[
    tuple[StateName, ...],
    BeforeValidator(
        lambda states: states if isinstance(states, list | tuple) else [states],
        json_schema_input_type=str | int | list[str | int],
    ),
    Field(min_length=1),
]


class MarkovChain(Product):
    """A transition matrix, or one for each period, with payments in the spec's states and on their moves."""

    name = "markov-chain"
    model_config = ConfigDict(extra="allow")  # fields for the matrix and the amounts to name

    # A chain's years may stand for any period, so no term is unusual.
    term: Annotated[Term, Usual()] = Field("life", description='Years from entry to the end, or "life".')
    matrix: Matrix = Field(
        description="The transition matrix: a row for each state, { file = ... }, or a list with a matrix "
        "for each period."
    )
    frequency: float = Field(1, gt=0, le=limits.FREQUENCY, description="Periods a year.")
    state_payments: dict[StateName, Quantity] = Field(
        {}, description="For each state, the amount paid at the start of each period spent in it."
    )
    move_payments: Annotated[dict[str, Quantity], AfterValidator(_by_move)] = Field(
        {}, description='For each "from -> to", the amount paid at the end of the period of that move.'
    )
    premium_states: _StateNames | None = Field(
        None, description="The states in which a premium is due at the start of each period."
    )
    premium: Amount | None = Field(
        None, description='The premium a year, paid in an instalment each period; or "solve".'
    )
    premium_term: Annotated[Years, Usual()] | None = Field(
        None, description="Years of premiums; by default the term."
    )

    def contract(self) -> Contract:
        """The matrix as a periodic transition, with premiums and the payments in states and on moves."""
        in_states = [
            Payment(name=f"in {state}", state=state, amount=_yearly(amount), frequency="frequency")
            for state, amount in self.state_payments.items()
        ]
        on_moves = [Payment(name=move, on=move, amount=amount) for move, amount in self.move_payments.items()]
        return Contract(
            transitions=[Transition(matrix=self.matrix, frequency="frequency")],
            payments=[*self._premiums(), *in_states, *on_moves],
        )

    def _premiums(self) -> list[Payment]:
        if self.premium_states is None:
            if self.given("premium") or self.given("premium_term"):
                message = "a premium needs the states in which it is paid. Add them to [policy]."
                raise ThieleError(message, key="policy.premium_states")
            return []
        end = "premium_term" if self.given("premium_term") else None
        states = self.premium_states
        return [
            Payment(
                name="premium", kind="premium", state=states, amount="premium", frequency="frequency", end=end
            )
        ]


def _yearly(amount: Quantity) -> Quantity:
    """Instalments are written as an amount a year."""
    if isinstance(amount, tuple):
        return tuple(str(_yearly(entry)) for entry in amount)
    number = parse(amount) if isinstance(amount, str) else amount  # a percentage cannot be inside a formula
    return f"({number if is_number(number) else amount}) * frequency"
