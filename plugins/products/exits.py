"""Exits that a basis gives as counts."""

from ...specs.errors import ThieleError
from ...specs.language.basis import Rate
from ...specs.language.product import Product

# The usual names of causes that are a kind of move by another word.
_KINDS = {
    "surrender": "lapse",
    "mortality": "death",
    "ill_health": "disability",
    "sickness": "disability",
    "critical_illness": "disability",
}


def exit_kind(cause: str) -> str:
    """The kind of the move by which a cause takes lives out: its own name, unless that is a usual synonym."""
    return _KINDS.get(cause, cause)


def counted_exits(product: Product, cause: str) -> Rate | None:
    """The dependent rate of a cause, if the basis counts its exits out of `survivors`."""
    counted, survivors, rated = map(product.basis_has, (f"{cause}_exits", "survivors", cause))
    if not counted:
        return None
    if rated:
        raise ThieleError(f"{cause} gives these exits too. Remove one.", key=f"basis.{cause}_exits")
    if not survivors:
        message = "counts of exits need the numbers that they are out of. Add survivors to [basis]."
        raise ThieleError(message, key=f"basis.{cause}_exits")
    return Rate(q=f"{cause}_exits / survivors", dependent=True)
