"""The totals of a book, kept up chunk by chunk, and what the run has to say of its file."""

import math
import re
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...registry.plugins import Plugin
from ...solvers.engine import RunStats
from ...specs.errors import ThieleError, show
from ...specs.language.declarations import Use, declarations
from ...specs.resolve.calendar import is_date_field
from ...specs.resolve.names import mentions, own_names
from ..display.notes import RoutineNote
from ..display.run_context import RunContext
from ..policy.ceded import GROSS_NOTE, Reinsurance
from ..policy.figure_values import FigureRule, book_figures
from ..policy.scenario_valuation import ScenarioValuation
from ..provenance.provenance import Provenance
from .book_flows import FlowTotals, in_label_order
from .chunk_values import GROUP_SIZE, BookOutputs, ChunkResults, always_given, ceded_columns
from .chunks import SpecsByLabel
from .policy_file import SpecUsage, warn_of_file
from .reserve_floors import FLOOR_COLUMNS, floor_asked, floor_notes
from .scenario_sums import ScenarioSums
from .stats import plain_stats
from .unused_columns import UnusedColumns

if TYPE_CHECKING:
    import polars as pl

_OTHER_UNIT = r"\b(month|quarter|week|day|thousand|million|(?:per|euro)?cent|pence)(?:s|ly|age)?\b"


@dataclass(frozen=True)
class BookSummary:
    """All that a run gives but its rows. `groups` and `cashflows` are None unless they were asked for."""

    product: str
    plugin: Plugin
    valued: int
    rejected: int
    columns: list[str]  # of the policies
    totals: dict[str, float]
    groups: "pl.DataFrame | None"
    cashflows: "pl.DataFrame | None"
    notes: list[str]
    inputs: list[Path]
    sources: dict[str, str]
    stats: dict[str, Any]
    reinsurance: Reinsurance | None  # None if no spec has a treaty
    context: RunContext
    file_name: str
    spec_column: str | None
    kinds: dict[str, dict[str, str]]  # of each spec's payments, by its label
    scenarios: ScenarioValuation | None = None  # None if no policy has economic scenarios
    percentiles: "pl.DataFrame | None" = None  # of the cash flows over the scenarios, if they are not grouped


@dataclass
class RunningTotals:
    """The `ChunkResults` of a run added up so far. `sums` keeps each chunk's total, to be added exactly."""

    specs: SpecsByLabel
    outputs: BookOutputs
    began: float = field(default_factory=time.perf_counter)
    stats: RunStats = field(default_factory=RunStats)
    valued: int = 0
    rejected: int = 0
    moved: int = 0
    ended: int = 0
    unnamed: int = 0
    last_ids: list[str] = field(default_factory=list)
    columns: dict[str, None] = field(default_factory=dict)
    solved: set[str] = field(default_factory=set)
    floor_payments: set[tuple[str, str]] = field(default_factory=set)
    sums: dict[str, list[float]] = field(default_factory=dict)
    groups: "pl.DataFrame | None" = None
    flows: FlowTotals | None = None
    rules: dict[str, dict[str, FigureRule]] = field(default_factory=dict)
    usage: dict[str, SpecUsage] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    by_scenario: ScenarioSums = field(default_factory=ScenarioSums)
    user_chose_groups: bool = True  # by the user, whose columns of groups then count as used

    @property
    def rows(self) -> int:
        """The number of rows done, whether valued or rejected."""
        return self.valued + self.rejected

    def add(self, results: ChunkResults) -> None:
        """Take in the results of the next chunk."""
        import polars as pl

        self.valued += len(results.policies)
        self.rejected += len(results.rejected)
        self.moved += results.moved
        self.ended += results.ended
        self.unnamed += results.unnamed
        self.last_ids = [*self.last_ids, *results.policies["id"].tail(100)][-100:]
        self.columns |= dict.fromkeys(results.policies.columns)
        self.solved |= results.solved
        self.rules |= results.rules
        self.floor_payments |= results.floor_payments
        self.by_scenario.add(results.by_scenario or ScenarioSums.of_certain(results.sums))
        if results.stats:
            self.stats.add(results.stats)
        for name, total in results.sums.items():
            self.sums.setdefault(name, []).append(total)
        for label, usage in results.usage.items():
            self.usage.setdefault(label, SpecUsage()).add(usage)
        if results.flows is not None:
            self.flows = self.flows or FlowTotals(results.flows.request)
            self.flows.merge(results.flows)
        if results.groups is not None:
            both = pl.concat(
                [groups for groups in (self.groups, results.groups) if groups is not None], how="diagonal"
            )
            self.groups = both.group_by(both.columns[: len(self.outputs.by)]).agg(pl.all().sum())

    def check(self) -> None:
        """Refuse a file with no rows, or a spec for whose own fault every policy has failed."""
        if not self.rows:
            raise self.specs.file.nothing_found()
        for label, usage in self.usage.items():
            if (error := usage.fault_of_spec()) is not None:
                raise self.specs.lines[label].request.spec.locate(error)

    def outcome(self, source: Any) -> BookSummary:
        """Give the summary of a finished run, and issue the warnings about its columns and rows.

        `source` is the file or the frame of policies.
        """
        requests = [line.request for line in self.specs.lines.values()]
        inputs = list(dict.fromkeys(path for request in requests for path in request.resources.inputs))
        product = ", ".join(dict.fromkeys(request.product.name for request in requests))
        plugins = list(dict.fromkeys(request.plugin for request in requests))
        plugin = plugins[0] if len(plugins) == 1 else Plugin(", ".join(map(str, plugins)))
        sums = {name: math.fsum(chunk_sums) for name, chunk_sums in self.sums.items()}
        totals, scenarios, nonlinear = self._totals(sums), self._scenarios(), []
        if scenarios is not None:
            # A formula of the totals is worked out within each scenario, which a group's cannot be.
            means = {name: mean for name, mean in scenarios.means.items() if name not in sums}
            nonlinear = [n for n, x in means.items() if not math.isclose(x, totals.get(n, math.nan))]
            totals |= means
        columns = sorted(self.columns, key=lambda name: name != "id" and not always_given(name))
        sources = {
            f"{label}: {key}" if self.specs.spec_column else key: source
            for label, usage in self.usage.items()
            for key, source in usage.sources.items()
        }
        self.unused_columns().warn()
        for label, usage in self.usage.items():
            for warning in usage.row_warnings.warnings():
                self.specs.lines[label].request.warn(warning)
        self._warn_of_units()
        self._warn_of_trailer()
        groups, notes = self._groups(totals, nonlinear), self._notes()
        if nonlinear and groups is not None:
            notes.append(
                f"Groups lack {', '.join(nonlinear)}, as only the whole book is totalled by scenario."
            )
        self._warn_of_missing_ids()
        flows = None if self.flows is None else self.flows.frame()
        percentiles = None
        if scenarios and self.flows and not self.flows.request.by:
            percentiles = scenarios.percentiles(self.flows.by_scenario, self.flows.request.frequency)
        return BookSummary(
            product,
            plugin,
            self.valued,
            self.rejected,
            columns,
            totals,
            groups,
            flows,
            notes,
            inputs,
            sources,
            plain_stats(self.stats, time.perf_counter() - self.began),
            ceded_columns(self.specs).summary(totals),
            self._context(source, inputs, sources),
            Path(self.specs.file.name).name,
            self.specs.spec_column,
            {label: usage.kinds for label, usage in self.usage.items()},
            scenarios,
            percentiles,
        )

    def _context(self, source: Any, inputs: list[Path], sources: dict[str, str]) -> RunContext:
        requests = {label: line.request for label, line in self.specs.lines.items()}
        first, specs = next(iter(requests.values())), {label: each.spec for label, each in requests.items()}
        provenance = Provenance.of(specs, first.basis, first.keywords, inputs).with_frames(policies=source)
        provenance = provenance.with_settings(
            spec_column=self.specs.spec_column, reserve_floor=floor_asked(first)
        )
        dates = {day for usage in self.usage.values() for day in usage.valuation_dates}
        return RunContext(provenance, inputs, sources, dates.pop() if len(dates) == 1 else None).from_today()

    def _scenarios(self) -> ScenarioValuation | None:
        """Give the book's results by scenario. A floor is on a policy's mean reserve, so it is in none."""
        ceded = ceded_columns(self.specs).names
        names = [name for name in self.sums if always_given(name) or name in ceded]
        has_floor = any(floor_asked(line.request) is not None for line in self.specs.lines.values())
        return self.by_scenario.valuation(names, self.rules.values(), FLOOR_COLUMNS if has_floor else ())

    def _totals(self, sums: dict[str, float]) -> dict[str, float]:
        named = book_figures(self.rules.values(), lambda name: sums.get(name, 0.0))
        ceded = ceded_columns(self.specs).names
        return {name: total for name, total in sums.items() if always_given(name) or name in ceded} | named

    def _groups(self, totals: dict[str, float], blank: list[str]) -> "pl.DataFrame | None":
        import polars as pl

        if (groups := self.groups) is None:
            return None
        labels = groups.columns[: len(self.outputs.by)]
        groups = in_label_order(groups, labels)
        if worked_out := [name for name in totals if name not in self.sums]:
            rows = [self._group_figures(sums) for sums in groups.iter_rows(named=True)]
            rows = [{name: x for name, x in row.items() if name not in blank} for row in rows]
            groups = groups.with_columns(
                pl.Series(name, [row.get(name) for row in rows], dtype=pl.Float64) for name in worked_out
            )
        taken = {GROUP_SIZE, *totals}
        names = [f"{name} (in the file)" if name in taken else name for name in self.outputs.by]
        named = [groups[n].alias(name) for n, name in zip(labels, names, strict=True)]
        return pl.DataFrame([*named, *(groups[name] for name in (GROUP_SIZE, *totals))])

    def _group_figures(self, sums: dict[str, float]) -> dict[str, float]:
        # One that only the whole book has, as it reads the book's assets say, means nothing for a group.
        whole = {
            name for rules in self.rules.values() for name, rule in rules.items() if rule.total == "only"
        }
        try:
            return {name: total for name, total in self._totals(sums).items() if name not in whole}
        except ThieleError:  # a ratio that the book has may be 0 / 0 for a group
            return {}

    def _warn_of_missing_ids(self) -> None:
        if self.flows and (missing := sorted((self.flows.request.ids or set()) - self.flows.ids)):
            listed = ", ".join(map(show, missing[:10]))
            warn_of_file(self.specs.file, f"the cash flows lack {listed}: no valued policy has such an id.")

    def unused_columns(self) -> UnusedColumns:
        """The columns that no field has read so far."""
        by = self.outputs.by if self.user_chose_groups else ()
        by += tuple(filter(None, self.outputs.flows.by if self.outputs.flows else ()))
        return UnusedColumns(self.specs, self.usage, self.solved, by)

    def _kept(self, usage: SpecUsage) -> list[str]:
        """List the fields that no column gives, so that every policy has the spec's value or the default."""
        return [name for name in usage.from_spec if name not in usage.from_file and name not in self.solved]

    def _options_from_columns(self) -> list[str]:
        """List the fields marked `GIVES_WAY` that a column sets by its name alone, perhaps by chance."""
        options: set[str] = set()
        for label, usage in self.usage.items():
            line = self.specs.lines[label]
            request, declared = line.request, declarations(line.request.product)
            names = {n for n in usage.from_file & declared.keys() if Use.GIVES_WAY in declared[n].uses}
            names -= {*line.layout.mapped, *line.layout.codes, *line.layout.usual, *request.written}
            if names:
                options |= names - own_names(request.spec) - {name for name, _ in mentions(request.spec)}
        return sorted(options)

    def _routine_notes(self) -> list[RoutineNote]:
        notes = []
        read_as = {self.specs.id: "id"} if self.specs.id_is_usual else {}
        for label, usage in self.usage.items():
            usual = self.specs.lines[label].layout.usual
            read_as |= {column: name for name, column in usual.items() if column in usage.columns}
        if read_as:
            listed = ", ".join(f"{column} as {name}" for column, name in read_as.items())
            notes.append(RoutineNote(f"Columns read by their usual names: {listed}.", f"read {listed}"))
        if options := ", ".join(self._options_from_columns()):
            text = f"Columns read as the product's options: {options}."
            way_out = "If one holds something else, list it under unused in [portfolio]."
            notes.append(RoutineNote(f"{text} {way_out}", f"read {options}"))
        lacking = len({name for usage in self.usage.values() for name in self._kept(usage)})
        brief = f"{lacking} {'field has' if lacking == 1 else 'fields have'} no column"
        for label, usage in self.usage.items():
            which = f" of {show(label)}" if self.specs.spec_column else ""
            written, kept = self.specs.lines[label].request.written, sorted(self._kept(usage))
            for whose, names in (
                ("spec's value", [name for name in kept if name in written]),
                ("default", [name for name in kept if name not in written]),
            ):
                if names:
                    text = f"With no column, every policy{which} has the {whose} of: {', '.join(names)}."
                    notes.append(RoutineNote(text, brief))
            if filled := ", ".join(sorted(usage.filled)):
                text = f"With an empty cell, a policy{which} has the spec's or the default {filled}."
                notes.append(RoutineNote(text, "some empty cells count as no column"))
        if unused := self.unused_columns().idle:
            few = ", ".join(unused) if len(unused) <= 3 else f"{len(unused)} columns"
            notes.append(RoutineNote(f"Columns not used: {', '.join(unused)}.", f"not used: {few}"))
        if (file := self.specs.file).filters and (count := file.left_out(self.rows)):
            text = f"where leaves out {count:,} of the file's {count + self.rows:,} rows"
            notes.append(RoutineNote(f"{text}.", text))
        return notes

    def _notes(self) -> list[str]:
        notes = [*self.notes, *self._routine_notes(), *self.by_scenario.notes()]
        if ceded_columns(self.specs):
            notes.append(GROSS_NOTE)
        if self.moved:
            notes.append(
                f"{self.moved:,} policies are in a state that everyone has left by now, "
                "and make that move at once."
            )
        if self.ended:
            notes.append(
                f"The term of {self.ended:,} of the policies valued ended before the valuation date."
            )
        used = {label: self.specs.lines[label].request for label, usage in self.usage.items() if usage.valued}
        notes += floor_notes(used, self.floor_payments)
        if self.unnamed:
            notes.append(f"{self.specs.id} is empty for {self.unnamed:,} of the policies valued.")
        return notes

    def _warn_of_trailer(self) -> None:
        """Warn of a last id unlike the others, since a trailer or a total may differ in nothing else."""
        if len(self.last_ids) < 3:
            return
        *others, last = self.last_ids
        unnumbered = not re.search(r"\d", last) and all(re.search(r"\d", other) for other in others)
        # Mainframes close a file with the highest key, which a run of real ids would have led up to.
        highest = re.fullmatch("9{3,}", last) and not others[-1].startswith(last[:-1])
        if unnumbered or highest:
            warn_of_file(
                self.specs.file,
                f"the last row is valued as a policy, though its {self.specs.id}, "
                f"{show(last)}, is unlike the others. If it is a trailer or a total, remove it.",
            )

    def _warn_of_units(self) -> None:
        """Warn of columns that are taken as written, though the row under the header gives another unit."""
        file = self.specs.file
        for label, usage in self.usage.items():
            for name in sorted(usage.from_file):
                source = self.specs.lines[label].layout.source(name)
                unit = file.units.get(file.find(source) or "", "") if isinstance(source, str) else ""
                match = re.search(_OTHER_UNIT, unit.lower())
                if match and match[1] not in name and not is_date_field(name) and "frequency" not in name:
                    warn_of_file(
                        file,
                        f"the column {show(source)} is in {show(unit)}, but {name} is taken as "
                        f"written. Convert it with a formula, as columns.{name} in [portfolio].",
                    )
