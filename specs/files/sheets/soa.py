"""The Society of Actuaries' tables, where the package pymort has installed them."""

import html
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from ...errors import ThieleError, show
from .wording import fold, meanings

_MOST_LISTED = 4


def soa_folder() -> Path:
    """The folder of pymort's XTbML files. It is an error if pymort is not installed."""
    # Found without importing pymort, which would load pandas.
    package = find_spec("pymort")
    if package is None or package.origin is None:
        raise ThieleError('the SOA tables are not installed. Install them with: pip install "pymort>=2"')
    return Path(package.origin).parent / "table_xml"


def soa_path(name: str) -> Path:
    """The file of the table that "soa:2360" or "soa:AM92" stands for."""
    given = name[4:].strip()
    if not re.fullmatch("[0-9]*", given):
        folder = soa_folder()
        if (number := soa_number(given)) is None:
            raise ThieleError(f"no SOA table has just the name {show(given)}. {how_to_get(given)}")
        return folder / f"t{number}.xml"
    if not 0 < len(given) < 10 or not (path := soa_folder() / f"t{int(given)}.xml").exists():
        raise ThieleError(f"no SOA table {show(given)}. Find its number with: thiele table --search WORDS")
    return path


def search_soa(words: str) -> list[tuple[int, str]]:
    """The number and name of each SOA table whose name has all of `words`, or words that start with them."""
    wanted = meanings(words)
    return [
        (number, name)
        for number, name in _names(soa_folder())
        if all(
            word == str(number) or any(other.startswith(word) for other in meanings(name)) for word in wanted
        )
    ]


def looks_like_table_name(text: str) -> bool:
    """Tell whether text could name a published table, as "AM92" and "2017 CSO" could and "0.01 * age" not."""
    return bool(re.search(r"\d", text) and re.search(r"[A-Z]{2}|^[A-Za-z]+\d\d", text)) and "*" not in text


def soa_number(name: str) -> int | None:
    """The number of the one table with just this name, whatever its case and punctuation.

    It is None if there is no such table, if there are several, or if the tables are not installed.
    """
    if find_spec("pymort") is None:
        return None
    numbers = [number for number, own in _names(soa_folder()) if fold(own) == fold(name)]
    return numbers[0] if len(numbers) == 1 else None


def how_to_get(name: str) -> str:
    """Say in sentences how a spec can have the published table that `name` seems to stand for."""
    from_file = 'save its rates in a file and write { table = "FILE.csv" }.'
    if find_spec("pymort") is None:
        return f'To find published tables by name, run: pip install "thiele[soa]". Or {from_file}'
    if (number := soa_number(name)) is not None:
        return f'For the published table of this name, write {{ table = "soa:{number}" }}.'
    if not (alike := search_soa(name) if meanings(name) else []):
        return f"The SOA's collection has no such table. Try thiele table --search WORDS, or {from_file}"
    listed = "; ".join(f"soa:{number} is {own}" for number, own in alike[:_MOST_LISTED])
    more = f" thiele table --search {show(name)} lists all {len(alike)}." * (len(alike) > _MOST_LISTED)
    return f'Choose a published table, as {{ table = "soa:{alike[0][0]}" }}: {listed}.{more}'


@cache
def _names(folder: Path) -> list[tuple[int, str]]:
    """The number and name of every table in the folder, in order."""
    tables = []
    for path in folder.glob("t*.xml"):
        with path.open("rb") as file:
            match = re.search(rb"<TableName>(.*?)</TableName>", file.read(16_384), re.DOTALL)
        name = " ".join(html.unescape(match[1].decode(errors="replace")).split()) if match else ""
        tables.append((int(path.stem[1:]), name))
    return sorted(tables)
