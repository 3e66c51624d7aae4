"""Invents what an office's own systems would supply: two policy files, the exits and a ledger of cash.

Nothing here uses Thiele. Each life dies or lapses by chance, at about the rates of the 2025 basis.
"""

import csv
import math
import random
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

OPENING, CLOSING = date(2025, 12, 31), date(2026, 12, 31)
# For each product: its share of sales, and the youngest and oldest ages at entry.
PRODUCTS = {
    "term": (0.4, 25, 55),
    "mortgage": (0.25, 25, 50),
    "endowment": (0.2, 25, 50),
    "annuity": (0.15, 60, 72),
}
FIRST_YEAR_COMMISSION = {"term": 0.6, "mortgage": 0.6, "endowment": 0.2, "annuity": 0.01}
MAKEHAM = {"male": (0.0004, 6e-6, 1.115), "female": (0.0003, 4e-6, 1.115)}
RETENTION = 150_000
YEARS_OF_SALES = 15
COLUMNS = ("id", "product", "sex", "birth_date", "entry_date", "term", "sum_assured", "annuity", "premium")
CASH = ("premium", "acquisition", "expense", "claim", "investment_component")


@dataclass
class Policy:
    """One policy, with its whole history. `exit_date` is when it ends, by the cause `cause`."""

    id: str
    product: str
    sex: str
    birth_date: date
    entry_date: date
    term: int | None = None
    sum_assured: float | None = None
    annuity: float | None = None
    premium: float = 0
    exit_date: date = date.max
    cause: str = ""

    def mortality(self, t: float) -> float:
        """Give the force of mortality `t` years after entry."""
        a, b, c = MAKEHAM[self.sex]
        return a + b * c ** (years_between(self.birth_date, self.entry_date) + t)

    def cover(self, t: float) -> float:
        """Give the amount that is paid on a death `t` years after entry."""
        if self.product == "mortgage":
            repaid = math.floor(12 * t) / 12
            return self.sum_assured * (1 - 1.05 ** (repaid - self.term)) / (1 - 1.05**-self.term)
        return self.sum_assured or 0

    def due_date(self, month: int) -> date:
        """Give the date that is a whole number of months after entry."""
        years, month = divmod(self.entry_date.month - 1 + month, 12)
        return self.entry_date.replace(year=self.entry_date.year + years, month=month + 1)

    def in_force(self, day: date) -> bool:
        """Tell whether the policy belongs in the policy file of that day."""
        return self.entry_date <= day < self.exit_date


def years_between(first: date, last: date) -> float:
    """Give the years from one date to another."""
    return (last - first).days / 365.25


def office_premium(policy: Policy) -> float:
    """Give a premium from the office's rate book: a rough cost at 2.5%, with loadings."""
    survival, annuity, claims = 1.0, 0.0, 0.0  # survival is discounted
    for year in range(policy.term or 50):
        dying = 1 - math.exp(-policy.mortality(year + 0.5))
        annuity += survival * (1 - dying / 2) / 1.025**0.5
        claims += survival * dying * policy.cover(year + 0.5) / 1.025**0.5
        survival *= (1 - dying) / 1.025
    if policy.product == "annuity":
        return 1.045 * policy.annuity * annuity
    if policy.product == "endowment":
        return 1.02 * (claims + survival * policy.sum_assured) / annuity + 60
    return 1.3 * claims / annuity + 90


def sell(number: int, chance: random.Random) -> Policy:
    """Invent a policy that is sold in one of the years up to the closing date, and draw its exit."""
    (product,) = chance.choices(list(PRODUCTS), [share for share, _, _ in PRODUCTS.values()])
    entry = date(
        CLOSING.year - chance.randrange(YEARS_OF_SALES), chance.randint(1, 12), chance.randint(1, 28)
    )
    birth = entry - timedelta(days=round(365.25 * chance.uniform(*PRODUCTS[product][1:])))
    policy = Policy(f"P{number:06}", product, chance.choice(list(MAKEHAM)), birth, entry)
    if product == "annuity":
        policy.annuity = round(chance.lognormvariate(8.3, 0.5), -1)
    else:
        policy.term = chance.choice([10, 15, 20, 25])
        policy.sum_assured = round(chance.lognormvariate(10.3 if product == "endowment" else 12, 0.5), -3)
        policy.exit_date, policy.cause = policy.due_date(12 * policy.term), "maturity"
    policy.premium = round(office_premium(policy), 2)

    lapse = 0 if product == "annuity" else 0.05
    for month in range(12 * (policy.term or YEARS_OF_SALES)):
        draw, death = 12 * chance.random(), policy.mortality((month + 0.5) / 12)
        if draw < death + lapse:
            policy.exit_date = policy.due_date(month) + timedelta(days=chance.randint(1, 27))
            policy.cause = "death" if draw < death else "lapse"
            break
    return policy


def months_due(policy: Policy) -> list[int]:
    """List the policy's monthly dates in the closing year on which it was in force, in months from entry."""
    january = 12 * (CLOSING.year - policy.entry_date.year) - (policy.entry_date.month - 1)
    return [
        month for month in range(max(january, 0), january + 12) if policy.due_date(month) < policy.exit_date
    ]


def cash_of_the_year(policy: Policy) -> dict[str, float]:
    """Give what the policy paid and received between the two valuation dates."""
    cash = dict.fromkeys(CASH, 0.0)
    for month in months_due(policy):
        if policy.product == "annuity":
            premium = policy.premium if month == 0 else 0
            cash["claim"] += policy.annuity / 12 if month else 0
        else:
            premium = policy.premium / 12
        cash["premium"] += premium
        cash["expense"] += 50 / 12
        cash["acquisition"] += 250 if month == 0 else 0
        cash["acquisition"] += FIRST_YEAR_COMMISSION[policy.product] * premium if month < 12 else 0

    if OPENING < policy.exit_date <= CLOSING:
        t = years_between(policy.entry_date, policy.exit_date)
        if policy.product == "endowment":
            matures = policy.cause == "maturity"
            cash["investment_component"] = policy.sum_assured if matures else 0.9 * policy.premium * t
        if policy.cause == "death":
            cash["claim"] += policy.cover(t) - cash["investment_component"]
    return cash


def ledger_rows(policy: Policy) -> list[list[object]]:
    """Give the policy's row of the ledger, and another for its cash with the reinsurer if it has any."""
    cash = cash_of_the_year(policy)
    rows: list[list[object]] = [[policy.id, "", *(round(amount, 2) for amount in cash.values())]]
    if policy.product == "term" and policy.sum_assured > RETENTION:
        share = 1 - RETENTION / policy.sum_assured
        commission = sum(0.6 if month < 12 else 0.2 for month in months_due(policy)) * policy.premium / 12
        ceded = {"premium": share * (cash["premium"] - commission), "claim": share * cash["claim"]}
        rows.append(
            [policy.id, "surplus", *(round(ceded[name], 2) if name in ceded else "" for name in CASH)]
        )
    return rows


def write_csv(path: Path, header: tuple[str, ...], rows: list[list[object]]) -> None:
    """Write a file of rows under a header."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


def write_extracts(folder: Path, sold: int, seed: int = 4) -> None:
    """Write the four files for an office that has sold `sold` policies, of which about two thirds remain."""
    chance = random.Random(seed)
    policies = [sell(number, chance) for number in range(1, sold + 1)]
    folder.mkdir(parents=True, exist_ok=True)
    for day in (OPENING, CLOSING):
        rows = [[getattr(policy, name) for name in COLUMNS] for policy in policies if policy.in_force(day)]
        write_csv(folder / f"policies-{day.year}.csv", COLUMNS, rows)

    opening = [policy for policy in policies if policy.in_force(OPENING)]
    left = [policy for policy in opening if not policy.in_force(CLOSING) and policy.cause != "maturity"]
    write_csv(folder / "exits.csv", ("id", "cause"), [[policy.id, policy.cause] for policy in left])

    in_either_file = [policy for policy in policies if policy.in_force(OPENING) or policy.in_force(CLOSING)]
    ledger = [row for policy in in_either_file for row in ledger_rows(policy)]
    write_csv(folder / "ledger.csv", ("id", "treaty", *CASH), ledger)
