"""The general form, which the spec fills in."""

from pydantic import ConfigDict

from ...specs.contract import Contract
from ...specs.product import Product


class MultiState(Product):
    """Any state graph: the spec gives the states, transitions and payments, and any fields that they read."""

    name = "multi-state"
    model_config = ConfigDict(extra="allow")

    def contract(self) -> Contract:
        return Contract()
