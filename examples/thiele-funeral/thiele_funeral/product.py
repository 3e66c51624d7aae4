from pydantic import Field

import thiele


class Funeral(thiele.Product):
    """A fixed grant on death after a waiting period, for monthly premiums."""

    name = "funeral"

    grant: float = Field(5_000, ge=0, description="Paid at the moment of death.")
    waiting_period: float = Field(1, ge=0, description="Years before the cover starts.")
    premium: float = Field("solve", description="A year, paid monthly.")

    def contract(self) -> thiele.Contract:
        return thiele.Contract(
            states=["alive", "dead"],
            transitions=[thiele.Transition(move="alive -> dead", rate="mortality")],
            payments=[
                thiele.Payment(name="premium", kind="premium", state="alive", amount="premium", frequency=12),
                thiele.Payment(name="grant", on="alive -> dead", amount="grant", start="waiting_period"),
            ],
        )
