"""Published mortality tables that a basis gives by name, as in `mortality = "AM92"`."""

from collections.abc import Container, Mapping
from typing import Any

from ..errors import ThieleError, show
from ..files import how_to_get, looks_like_table_name, soa_number
from ..language.base import QUANTITY


def with_named_tables(data: Mapping[str, Any]) -> dict[str, Any]:
    """Give a spec's data, in which each mortality that names a published table reads that table."""
    sections = [data.get(section) for section in ("policy", "basis", "formulas", "tables", "accounts")]
    sections += data["bases"].values() if isinstance(data.get("bases"), Mapping) else ()
    own = {name for section in sections if isinstance(section, Mapping) for name in section}

    def entries(basis: Any, key: str) -> Any:
        if not isinstance(basis, Mapping):
            return basis
        return {name: named_table(entry, f"{key}.{name}", own) for name, entry in basis.items()}

    changed = dict(data)
    if "basis" in data:
        changed["basis"] = entries(data["basis"], "basis")
    if isinstance(bases := data.get("bases"), Mapping):
        changed["bases"] = {name: entries(basis, f"bases.{name}") for name, basis in bases.items()}
    return changed


def named_table(entry: Any, key: str, own: Container[str]) -> Any:
    """Give what is written at `key`, or the published table that it names. The spec's `own` names prevail."""
    if not (key.endswith("mortality") and isinstance(entry, str) and looks_like_table_name(entry)):
        return entry
    if entry not in own and (number := soa_number(entry)) is not None:
        return {"table": f"soa:{number}"}
    try:
        QUANTITY.validate_python(entry)
    except ValueError:
        raise ThieleError(f"{show(entry)} is not a rate. {how_to_get(entry)}", key=key) from None
    return entry
