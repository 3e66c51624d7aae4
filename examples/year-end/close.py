"""Runs the close of a small life office at 31 December 2026, and writes its results to a folder."""

import argparse
import sys
from pathlib import Path

from extracts import PRODUCTS, write_extracts

import thiele

HERE = Path(__file__).resolve().parent


def specs(year: int) -> dict[str, dict[str, list[str]]]:
    """Give each product's spec on the basis of that year, by its label in the policy file."""
    basis = HERE / str(year) / "basis.toml"
    return {name: {"include": [str(HERE / "products" / f"{name}.toml"), str(basis)]} for name in PRODUCTS}


def show(heading: str, figures: dict[str, float]) -> None:
    """Print the main figures of one step."""
    lines = [f"  {label:<36}{round(amount):>14,}" for label, amount in figures.items()]
    print(heading, *lines, "", sep="\n", flush=True)


def close(data: Path, out: Path) -> bool:
    """Run each step on the files in `data`, and tell whether they all cover the same book."""

    def files(name: str) -> tuple[Path, Path]:
        return out / f"{name}.xlsx", out / f"{name}.html"

    opening = specs(2025), data / "policies-2025.csv"
    closing = specs(2026), data / "policies-2026.csv"

    curve = thiele.curve(HERE / "2026" / "basis.toml")
    thiele.write(curve, *files("1-curve"))

    book = thiele.value_portfolio(*closing, spec_column="product", by="product", cashflows=1)
    thiele.write(book, *files("2-valuation"))
    reserves = {"Gross reserve": book.reinsurance.gross, "Net of reinsurance": book.reinsurance.net}
    show(f"Valuation of {len(book.policies):,} policies", reserves)

    capital = thiele.capital(*closing, regime="solvency2-2016", spec_column="product")
    thiele.write(capital, *files("3-capital"))
    show(
        "Solvency II", {"Risk margin": capital.risk_margin, "Life underwriting risk": capital.charges["life"]}
    )

    movement = thiele.movement(opening, closing, exits=data / "exits.csv", spec_column="product")
    thiele.write(movement, *files("4-movement"))
    steps = movement.steps
    show("Movement", {"Opening reserve": steps["opening"], "Unexplained": steps["unexplained"]})

    # An office makes its first close once. In later years it starts from the file that it saved.
    first = thiele.ifrs17(
        *opening, spec_column="product", by=["product", "profitability"], transition="retrospective"
    )
    thiele.write(first, *files("5-ifrs17-2025"))
    first.save(out / "close-2025.json")

    accounts = thiele.ifrs17(
        *closing, spec_column="product", previous=out / "close-2025.json", actuals=data / "ledger.csv"
    )
    thiele.write(accounts, *files("6-ifrs17-2026"))
    accounts.save(out / "close-2026.json")
    issued = accounts.groups.filter(held=False)
    show(
        "IFRS 17, contracts issued",
        {"Insurance revenue": issued["revenue"].sum(), "CSM": issued["csm"].sum()},
    )

    best_estimates = {
        "Valuation": book.totals["reserve"],
        "Solvency II": capital.best_estimate,
        "Movement": steps["closing"],
        "IFRS 17": issued["pv"].sum(),
    }
    show("The best estimate in each step", best_estimates)
    spread = max(best_estimates.values()) - min(best_estimates.values())
    rejected = sum(len(result.rejected) for result in (book, capital, movement, first, accounts))
    return not rejected and spread <= 1e-6 * abs(book.totals["reserve"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the invented data and the results")
    parser.add_argument("--sold", type=int, default=6000, help="the policies sold over 15 years (6000)")
    arguments = parser.parse_args()
    write_extracts(arguments.folder / "data", arguments.sold)
    if not close(arguments.folder / "data", arguments.folder):
        sys.exit(
            "Policies were rejected, or the best estimates differ. The workbooks list any rejected rows."
        )
    print(f"The workbooks and pages are in {arguments.folder}.")
