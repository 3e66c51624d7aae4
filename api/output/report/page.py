"""The parts that the page of a policy and the page of a book share."""

from collections.abc import Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

from ...display.markup import Child, aside, element
from ..documents.layout import Page, captioned, listing, titled
from .assumptions import Assumptions
from .graph import StateDiagram
from .wording import listed


class ValuationPage(Page):
    """The page of a valuation, which also has the model's graph and its assumptions."""

    def tables(self, *titles: str) -> Element:
        """Stack those of the document's tables that have these titles, each under its title."""
        chosen = (table for table in self.document.tables if table.title in titles)
        return element("div", *(titled(table.title, *self.table(table)) for table in chosen), class_="stack")

    def graph(self, graph: StateDiagram) -> Element:
        """Draw the graph of states and moves, to be placed in a section."""
        graph, apart = graph.split_blocks()
        notes = [f"No move leads to or from {listed(apart)}."] * bool(apart)
        if not isinstance(picture := graph.picture(), Element):
            return self.chart(replace(picture, note=" ".join([picture.note, *notes])))
        notes += ["The dark state is the policy's on the valuation date."] * (graph.current is not None)
        notes += ["A dashed move is made only on dates."] * any(graph.edges.values())
        return captioned("State graph", picture, None, " ".join(notes))

    def assumptions(
        self, assumed: Assumptions, from_file: Mapping[str, str], whose: str = "", *first: Child
    ) -> None:
        """Add the section of a spec's assumptions.

        `from_file` has the column or formula of each field that a policy file gave, `whose` ends the heading,
        and `first` goes before the tables.
        """
        self.section(
            f"Assumptions{whose}",
            *first,
            aside("Where the policies differ, each variant has a row.") if len(assumed.plans) > 1 else None,
            *listing("Policy", ("Field", "Value", "From", "Meaning"), assumed.fields(from_file), "lclt"),
            *listing("Basis", ("Name", "Value", "Conventions", "Source"), assumed.basis(), "lctt"),
            *listing("Moves", ("Move", "Rate", "When"), assumed.moves(), "tct"),
            *listing("Payments", ("Name", "Kind", "Amount", "When"), assumed.payments(), "llct"),
            *listing("Treaties, in order", ("Name", "Kind", "Terms"), assumed.treaties(), "llc"),
            *listing("Definitions", ("Name", "Kind", "Definition"), assumed.definitions(), "llc"),
            *listing("Conventions", ("Topic", "Rule"), assumed.conventions(), "lt"),
        )
