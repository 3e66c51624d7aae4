"""Which known name a word was meant for. No guess is better than one that leads to another assumption."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from .vocabulary import USUAL_WORDS

# Words that add nothing to a name, as "rate" in "interest_rate".
_FILLERS = frozenset(("rate", "rates", "table", "amount", "annual", "yearly", "of", "at", "the", "policy"))
# Words that a slip or two tell apart, but that mean different things.
_DISTINCT = (
    {"age", "wage"},
    {"count", "amount", "account"},
    {"date", "rate", "state", "late", "data"},
    {"male", "female", "sale", "scale"},
    {"min", "max", "mid"},
    {"net", "set"},
    {"deferral", "referral"},
    {"inflation", "deflation"},
    {"increase", "decrease"},
    {"increasing", "decreasing"},
    {"dependent", "independent"},
    {"employer", "employee"},
    {"mortality", "morbidity"},
    {"insurance", "reinsurance"},
    {"active", "inactive"},
    {"smoker", "nonsmoker"},
    {"fund", "refund"},
)


def meant(word: str, known: Iterable[str]) -> list[str]:
    """Give the `known` names that `word` surely stands for: usually one, and none if there is doubt.

    The word may differ from a name in case and punctuation, by a slip of the keyboard, in the order of its
    parts or by shortening them. Or it may be the profession's other word for the same thing.
    """
    # A name with other numbers, such as another year's sheet, is another thing and no slip of spelling.
    numbers = set(re.findall(r"\d+", word))
    names = [name for name in known if numbers <= set(re.findall(r"\d+", name) or numbers)]
    own, parts = _parts(word), {name: _parts(name) for name in names}
    joined = "".join(own)
    if not joined:
        return []
    if same := [name for name in names if "".join(parts[name]) == joined]:
        return same[:1]
    for choices in _MEANINGS.get(joined, ()):
        if offered := [name for name in choices if name in parts]:
            return offered
    slips = {name: count for name in names if (count := _slips_between(own, parts[name])) is not None}
    closest = [name for name, count in slips.items() if count == min(slips.values())]
    if closest or joined in _MEANINGS:
        return closest[:3]
    reworded = [name for name in names if _is_reworded(own, parts[name])]
    return reworded if len(reworded) == 1 else []


def means_another(word: str, name: str) -> bool:
    """Tell whether `word` is the profession's word for something other than `name`, which it resembles."""
    ranked = _MEANINGS.get("".join(_parts(word)), [[name]])
    return not any(name in choices for choices in ranked)


def _parts(name: str) -> list[str]:
    """Split a name into lower-case words without accents, also where a capital starts one."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain).casefold())


def _slips_between(own: Sequence[str], other: Sequence[str]) -> int | None:
    """Count the slips between two names, word by word, or give None if there are too many to be slips."""
    pairs = zip(own, other, strict=True) if len(own) == len(other) else [("".join(own), "".join(other))]
    total = 0
    for typed, right in pairs:
        if typed == right:
            continue
        longest = max(len(typed), len(right))
        allowed = 2 if longest >= 8 or sorted(typed) == sorted(right) else 1 if longest >= 3 else 0
        if abs(len(typed) - len(right)) > allowed or any({typed, right} <= words for words in _DISTINCT):
            return None
        if (count := _edit_distance(typed, right)) > allowed:
            return None
        total += count
    return total


def _edit_distance(first: str, second: str) -> int:
    """Count the letters to add, drop, change or swap with a neighbour, to turn one word into another."""
    rows = [list(range(len(second) + 1))]
    for i, letter in enumerate(first, 1):
        row = [i]
        for j, other in enumerate(second, 1):
            row.append(min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + (letter != other)))
            if i > 1 and j > 1 and letter == second[j - 2] and first[i - 2] == other:
                row[j] = min(row[j], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]


def _is_reworded(own: Sequence[str], other: Sequence[str]) -> bool:
    """Tell whether the words are the other's, perhaps shortened, in another order or with fillers."""
    typed = [word for word in own if word not in _FILLERS or word in other]
    if not typed or len(typed) != len(other):
        return False
    pairs = zip(sorted(typed), sorted(other), strict=True)
    return all(
        (right.startswith(short) and len(short) >= min(len(right), 3)) or short == f"{right}s"
        for short, right in pairs
    )


def _read_meanings() -> dict[str, list[list[str]]]:
    """For each usual word without punctuation, the sets of names that it may mean, the likeliest first."""
    meanings: dict[str, list[list[str]]] = {}
    for names, words in USUAL_WORDS.items():
        for word in words.split():
            meanings.setdefault("".join(_parts(word)), []).append(names.split())
    return meanings


_MEANINGS = _read_meanings()
