"""Draws the README's picture: python docs/endowment.py docs/endowment.svg"""

import sys
from importlib.resources import files

import matplotlib

import thiele


def draw(target: str) -> None:
    valuation = thiele.value(str(files("thiele.specs") / "examples" / "endowment.toml"))
    figure = valuation.plot()
    figure.suptitle(f"Endowment: the single premium is {valuation.solved['premium']:,.2f}")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "thiele"}):
        figure.savefig(target, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))


if __name__ == "__main__":
    draw(sys.argv[1])
