"""Writes a file of invented members: python members.py [COUNT] > members.csv"""

import csv
import random
import sys
from collections.abc import Iterator
from datetime import date, timedelta

VALUATION_DATE = date(2025, 12, 31)
COLUMNS = ("id", "state", "birth_date", "sex", "spouse_sex", "service", "salary", "pension", "state_duration")
# For each kind of member: its share of the scheme, and its youngest and oldest ages.
KINDS = {
    "active": (0.45, 20, 64.4),
    "deferred": (0.25, 25, 64.4),
    "retired": (0.22, 60, 98),
    "ill-health": (0.02, 40, 85),
    "spouse": (0.06, 45, 100),
}


def members(count: int, seed: int = 1) -> Iterator[dict[str, object]]:
    chance = random.Random(seed)
    for number in range(1, count + 1):
        (state,) = chance.choices(list(KINDS), [share for share, _, _ in KINDS.values()])
        age = chance.uniform(*KINDS[state][1:])
        sex, spouse_sex = chance.sample(["male", "female"], 2)
        born = VALUATION_DATE - timedelta(days=round(age * 365.25))
        member = {
            "id": f"M{number:05}",
            "state": state,
            "birth_date": born,
            "sex": sex,
            "spouse_sex": spouse_sex,
        }
        if state == "active":
            member["service"] = round(chance.uniform(0, age - 19), 2)
            member["salary"] = round(chance.lognormvariate(10.1 + 0.012 * age, 0.35))
        else:
            member["pension"] = round(chance.lognormvariate(9.2 if state == "retired" else 8.3, 0.6))
        if state in ("retired", "ill-health"):
            began = min(chance.choice([60, 62.5, 65]) if state == "retired" else chance.uniform(35, 60), age)
            member["state_duration"] = round(age - began, 2)
        yield member


if __name__ == "__main__":
    writer = csv.DictWriter(sys.stdout, COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(members(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000))
