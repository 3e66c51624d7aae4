"""The scenarios of one basis: its entries' paths, read or drawn once for a run, and what they share."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from math import ceil, isfinite, lcm
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import limits
from ..arrays import Floats, Indices
from ..errors import ThieleError, at_key, show, suggest
from ..language.contract import Contract
from ..language.generator import LOG_INDEX
from ..language.scenarios import Generated, Paths, PathShock, shocks_of
from ..language.spec import Spec
from ..model.draws import Draws, JointModel
from ..model.expression import SCENARIO, ZERO, Expr, field
from ..model.paths import EntryPaths, GrowthSeries, GrowthSlopes, LevelSeries, PathSeries, ScenarioSet
from .entry_generators import EntryGenerator, entry_generator
from .names import BasisEntry, Meaning, meanings
from .path_slopes import PathInput, path_inputs, path_slopes
from .resources import DRAWN
from .scope import Scope

if TYPE_CHECKING:
    from pathlib import Path

    from ..files import Reader
    from ..files.paths.entry import GivenPaths


_COUNT, _FREQUENCY = 1000, 12  # where neither the spec nor a file says
_WAY_OUT = "Set years in [scenarios]."
_LIFETIME = 135  # the years that are drawn where the term is for life, or differs from policy to policy


def entries_with_paths(known: Mapping[str, Meaning]) -> dict[str, BasisEntry]:
    """Pick, from the names of a basis, the entries that have paths."""
    return {
        name: named
        for name, named in known.items()
        if isinstance(named, BasisEntry) and isinstance(named.entry, Paths | Generated)
    }


def has_paths(spec: Spec, contract: Contract) -> bool:
    """Whether any basis of a spec, or of its product's contract, has an entry with paths."""
    bases = (contract.basis, spec.basis, *spec.bases.values())
    return any(isinstance(entry, Paths | Generated) for basis in bases for entry in basis.values())


def paths_of(scope: Scope) -> "BasisPaths":
    """Give the scenarios of the scope's basis, which must have an entry with paths."""
    if not isinstance(scope.basis_paths, BasisPaths):
        scope.basis_paths = BasisPaths(scope)
    return scope.basis_paths


def scenario_set(scope: Scope) -> ScenarioSet | None:
    """Describe the scenarios of the scope's basis. None means that it has none, or that one is chosen."""
    if not entries_with_paths(scope.meanings):
        return None
    described = paths_of(scope).described
    return described if scope.resources.spec.scenarios.only is None else None


class BasisPaths:
    """The entries of one basis that have paths. Files are read, and generators drawn, when first needed.

    `scenario` is the expression by which their tables are read. Where one scenario is chosen it is 0, and
    the tables hold that scenario alone.
    """

    def __init__(self, scope: Scope) -> None:
        self.scope, self.resources, self.settings = scope, scope.resources, scope.resources.spec.scenarios
        self.entries = entries_with_paths(scope.meanings)
        self.scenario: Expr = field(SCENARIO) if self.settings.only is None else ZERO
        self._paths: dict[str, EntryPaths] = {}

    def of(self, name: str) -> EntryPaths:
        """Give the series of one entry, for the scenarios that are being valued and after any shocks."""
        if name not in self._paths:
            paths = self._drawn()[name] if name in self.generators else self._chosen(name)
            named = self.entries[name]
            if paths.growth is not None and (shocks := shocks_of(named.entry)):
                key = f"{named.key}.shocked {self._identity}"
                paths = self.resources.read(key, partial(_shocked, paths, shocks))
            self._paths[name] = paths
        return self._paths[name]

    def read(self, name: str, label: str, how: Callable[[Any], Expr]) -> Expr:
        """Give an expression that is linear in one of an entry's series: its `LOG_INDEX`, or a level.

        For each input of a gradient that moves the series, a term is added whose value is 0 and whose
        derivative is that of the series.
        """
        paths, is_index = self.of(name), label == LOG_INDEX
        value = how(paths.growth if is_index and paths.growth else paths.levels[label])
        if name in self.generators and self._inputs:
            names = [each.name for each in self._inputs]
            key = f"{DRAWN} slopes {is_index} {names} {self._identity} {self._shocks}"
            slopes = self.resources.read(key, partial(self._slopes, is_index))
            for each in self._inputs:
                if (slope := slopes.get((each.name, name, label))) is not None:
                    value += each.change * how(slope)
        return value

    @cached_property
    def described(self) -> ScenarioSet:
        """The number, weights and dates of all the scenarios, whether or not one is chosen."""
        numbers, settings = self._numbers, self.settings
        weights = np.array(settings.weights or np.ones(len(numbers)))
        if len(weights) != len(numbers):
            message = f"there are {len(weights):,} weights for {len(numbers):,} scenarios. Give one for each."
            raise ThieleError(message, key="scenarios.weights")
        if settings.antithetic and len(numbers) % 2:
            message = f"{len(numbers):,} scenarios cannot all be in pairs. Give an even count."
            raise ThieleError(message, key="scenarios.antithetic")
        grids = [(series.frequency, series.years) for series in self._series_of_files]
        grids += [(self.frequency, self._steps / self.frequency)] if self.generators else []
        yields = [series for given in self._files.values() for series in given.paths.yields.values()]
        return ScenarioSet(
            weights / weights.sum(),
            numbers,
            settings.antithetic,
            frequency=lcm(*(frequency for frequency, _ in grids), *(series.frequency for series in yields)),
            years=min(years for _, years in grids),
            now=self.scope.valuation_time(),
            seed=settings.seed if self.generators else None,
            central=self._central(),
            drawn=self._correlated_groups(),
        )

    def _correlated_groups(self) -> frozenset[str]:
        """Describe each group of generated entries whose draws depend on each other, and on no others."""
        groups = {name: {name} for name in self.generators}
        for *pair, figure in self.settings.correlations:
            if figure and groups.keys() >= set(pair):
                joined = {f"{'.'.join(sorted(pair))} = {show(figure)}"}.union(
                    *(groups[name] for name in pair)
                )
                groups |= dict.fromkeys(groups.keys() & joined, joined)
        return frozenset(", ".join(sorted(group)) for group in groups.values())

    def _central(self) -> str | None:
        spec, name, key = self.resources.spec, self.settings.central, "scenarios.central"
        if name is None:
            return None
        if name != "basis" and name not in spec.bases:
            raise ThieleError(
                f"no basis {show(name)}. {suggest(name, ['basis', *spec.bases], 'Bases')}", key=key
            )
        basis = name if name in spec.bases else ""
        for entry in entries_with_paths(meanings(spec, self.scope.contract, basis)):
            message = f"the central basis has one path, but {entry} has many on {show(name)}."
            raise ThieleError(f"{message} Give it a rate or a curve there.", key=key)
        return basis

    @cached_property
    def _files(self) -> "dict[str, GivenPaths]":
        """The entries whose paths are given, with all their scenarios."""
        files = {}
        for name, named in self.entries.items():
            if isinstance(named.entry, Paths):
                files[name] = self.resources.read(
                    named.key, partial(self._read, name, named.key, named.entry)
                )
                self.resources.credit(named.key, files[name].source, "")
        return files

    def _read(self, name: str, key: str, entry: Paths, reader: "Reader", folder: "Path") -> "GivenPaths":
        return reader.paths(entry, folder, name, key, self.settings.frequency)

    @property
    def _series_of_files(self) -> list[PathSeries]:
        return [given.paths.main for given in self._files.values()]

    @cached_property
    def _numbers(self) -> Indices:
        """What users call each scenario. All the files must have the same ones."""
        wanted = self.settings.count
        if not self._files:
            return np.arange(1, (wanted or len(self.settings.weights or ()) or _COUNT) + 1)
        counts = {name: given.paths.main.values.shape[1] for name, given in self._files.items()}
        fewest, most = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
        if counts[fewest] < (wanted or counts[most]):
            rival = f"count is {wanted:,}" if wanted else f"{most} has {counts[most]:,}"
            raise ThieleError(
                f"{fewest} has {counts[fewest]:,} scenarios, but {rival}. Give the same scenarios for every "
                f"entry, or set count = {counts[fewest]} in [scenarios] to use the first ones.",
                key=self.entries[fewest].key,
            )
        count = wanted or counts[most]
        numbered = [(name, f.numbers[:count]) for name, f in self._files.items() if f.numbers is not None]
        for name, own in numbered[1:]:
            if (differs := own != numbered[0][1]).any():
                at = differs.argmax()
                raise ThieleError(
                    f"{name} has scenario {own[at]} where {numbered[0][0]} has {numbered[0][1][at]}. "
                    "Give the same scenarios for every entry.",
                    key=self.entries[name].key,
                )
        return numbered[0][1] if numbered else np.arange(1, count + 1)

    @cached_property
    def places(self) -> Indices:
        """The places, from 0, of the scenarios that are being valued."""
        numbers, only = self.described.numbers, self.settings.only
        places = np.arange(len(numbers)) if only is None else np.flatnonzero(numbers == only)
        if not len(places):
            message = f"there is no scenario {only}. They run from {numbers[0]} to {numbers[-1]}."
            raise ThieleError(message, key="scenarios.only")
        return places

    def _chosen(self, name: str) -> EntryPaths:
        """Cut a file's paths down to the scenarios that are being valued."""
        whole, places = self._files[name].paths, self.places
        if len(places) == whole.main.values.shape[1]:
            return whole

        return self.resources.read(
            f"{self.entries[name].key}.scenarios {places[0]} to {places[-1]}",
            lambda *_: whole.changed(lambda series: np.ascontiguousarray(series.values[:, places])),
        )

    @cached_property
    def generators(self) -> dict[str, EntryGenerator]:
        """The generator of each entry that has one, with its parameters checked."""
        generators = {
            name: entry_generator(self.scope, named.entry, named.key)
            for name, named in self.entries.items()
            if isinstance(named.entry, Generated)
        }
        if generators:
            self._check_correlations(generators)
        return generators

    def _check_correlations(self, drawn: Collection[str]) -> None:
        """Refuse a correlation with an entry that no basis draws, or whose paths are given on this one."""
        spec = self.resources.spec
        entries = [item for basis in (spec.basis, *spec.bases.values()) for item in basis.items()]
        known = dict.fromkeys([*drawn, *(name for name, entry in entries if isinstance(entry, Generated))])
        for first, second, _ in self.settings.correlations:
            for name, other in ((first, second), (second, first)):
                if name not in known or (name in self._files and other in drawn):
                    message = f"{show(name)} is not an entry that a generator draws."
                    raise ThieleError(
                        f"{message} {suggest(name, drawn, 'Entries')}", key="scenarios.correlations"
                    )

    @cached_property
    def frequency(self) -> int:
        """The dates a year on which generators draw."""
        of_files = [series.frequency for series in self._series_of_files]
        return self.settings.frequency or (lcm(*of_files) if of_files else _FREQUENCY)

    @cached_property
    def _steps(self) -> int:
        """How many steps to draw. A year past the term allows for claims that are paid at its end."""
        years = self.settings.years
        if years is None:
            left = (self.scope.field("term") - self.scope.valuation_time()).constant
            years = ceil(max(left, 0)) + 1 if left is not None and isfinite(left) else _LIFETIME
        return max(ceil(years * self.frequency - 1e-9), 1)

    @cached_property
    def _joint_model(self) -> JointModel:
        generators = {name: entry.generator for name, entry in self.generators.items()}
        return JointModel(generators, {frozenset(pair): x for *pair, x in self.settings.correlations})

    @cached_property
    def _draws(self) -> Draws:
        places = self.places
        if len(places) * self._steps > limits.PATH_FIGURES:
            raise ThieleError(
                f"{len(places):,} scenarios of {self._steps:,} steps are over the limit of "
                f"{limits.PATH_FIGURES:,} figures for a series. Lower count, frequency or years.",
                key="scenarios",
            )
        times = np.arange(self._steps + 1) / self.frequency
        return Draws(times, places, self.settings.seed, self.settings.antithetic)

    def _drawn(self) -> dict[str, EntryPaths]:
        """Draw all the generated entries."""
        settings, draws = self.settings, self._draws

        def draw(*_: object) -> dict[str, EntryPaths]:
            with at_key("scenarios"):
                drawn = self._joint_model.generate(draws)
            return {name: self._entry_paths(name, series) for name, series in drawn.items()}

        for name, generator in self._joint_model.generators.items():
            drawn_with = f"drawn with seed {settings.seed} by NumPy {np.__version__}"
            source = ", ".join(filter(None, (generator.source, drawn_with)))
            self.resources.credit(self.entries[name].key, generator.name, source)
        # Cohorts and bases with the same generators share their tables.
        return self.resources.read(f"{DRAWN} {self._identity}", draw)

    @cached_property
    def _identity(self) -> str:
        """Text that is the same for any two bases whose generated tables are."""
        generators = self._joint_model.generators
        return repr((generators, self.frequency, self._steps if generators else 0, len(self.places)))

    @cached_property
    def _shocks(self) -> dict[str, Sequence[PathShock]]:
        return {name: shocks_of(self.entries[name].entry) for name in self.generators}

    @cached_property
    def _inputs(self) -> list[PathInput]:
        tracer, correlations = self.resources.tracer, self.settings.correlations
        return list(path_inputs(tracer, self._joint_model, self.generators, correlations))

    def _slopes(self, of_indices: bool, *_: object) -> dict[tuple[str, str, str], PathSeries]:
        """Give what `path_slopes` does, as series."""

        def shocked(name: str, logs: Floats) -> Floats:
            return _shocked_index(logs, self.frequency, shocks) if (shocks := self._shocks[name]) else logs

        kind = GrowthSlopes if of_indices else LevelSeries
        with at_key("scenarios"):
            slopes = path_slopes(self._draws, self._inputs, of_indices, shocked)
        return {
            key: kind(key[1], self.entries[key[1]].key, self.frequency, x, _WAY_OUT)
            for key, x in slopes.items()
        }

    def _entry_paths(self, name: str, series: Mapping[str, Floats]) -> EntryPaths:
        place = name, self.entries[name].key, self.frequency
        return EntryPaths(
            GrowthSeries(*place, series[LOG_INDEX], _WAY_OUT) if LOG_INDEX in series else None,
            {
                label: LevelSeries(*place, values, _WAY_OUT)
                for label, values in series.items()
                if label != LOG_INDEX
            },
        )


def _shocked(paths: EntryPaths, shocks: Sequence[PathShock], *_: object) -> EntryPaths:
    """Apply shocks to the annual effective rate of each step of an index, and to each yield."""

    def figures(series: PathSeries) -> Floats:
        if series is paths.growth:
            return _shocked_index(series.values, series.frequency, shocks)
        return _shocked_forces(series.values, shocks) if series in paths.yields.values() else series.values

    return paths.changed(figures)


def _shocked_index(logs: Floats, frequency: int, shocks: Sequence[PathShock]) -> Floats:
    steps = _shocked_forces(np.diff(logs, axis=0) * frequency, shocks) / frequency
    return np.concatenate([logs[:1], np.cumsum(steps, axis=0)])


def _shocked_forces(forces: Floats, shocks: Sequence[PathShock]) -> Floats:
    rates = np.expm1(forces)
    for shock in shocks:
        rates = rates * shock.times + shock.plus
    if (rates <= -1).any():
        raise ThieleError("the shock takes the rate of some step to -100% or below. Use a smaller one.")
    return np.log1p(rates)
