"""What a run notes of its inputs as it ends, from which a result's record is made."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self

from ...registry.plugins import Plugin, default_registry
from ...specs.errors import ThieleError, shorten
from ...specs.language.spec import Spec
from ...specs.load.basis_settings import is_basis_key, with_basis_settings, with_one_scenario
from .checksums import Checksum, FileChecksum, FrameChecksum, spec_file_checksum
from .record import ResultRecord
from .spec_values import exact_text, resolved_text, written

_LIBRARIES = ("thiele", "numpy", "scipy", "polars", "llvmlite")


@dataclass(frozen=True)
class SpecAsRun:
    """A spec after the run's settings. `fields` replace its policy's, and a `basis` of None is the main."""

    spec: Spec
    fields: Mapping[str, Any]
    basis: str | None

    def assumptions(self) -> dict[str, str]:
        """Write out each entry of the basis that was valued on."""
        entries = {name: _entry_text(name, entry) for name, entry in self.spec.basis.items()}
        for name, entry in self.spec.bases.get(self.basis or "", {}).items():
            only_options = name in entries and getattr(entry, "form", "a value") is None
            text = _entry_text(name, entry)
            entries[name] = f"{entries[name]}; with {text}" if only_options else text
        return entries


def _entry_text(name: str, entry: object) -> str:
    return f"{100 * entry:.10g}%" if name == "interest" and isinstance(entry, int | float) else written(entry)


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a result was made from. `specs` are by label, and a lone spec has the label ""."""

    specs: Mapping[str, SpecAsRun] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Checksum] = field(default_factory=dict)
    plugins: tuple[Plugin, ...] = ()

    @classmethod
    def of(
        cls, specs: Mapping[str, Spec], basis: str | None, fields: Mapping[str, Any], files: Iterable[Path]
    ) -> Self:
        """Note the specs by label, the basis, the keywords that replace their keys, and the files read."""
        keys = {key: value for key, value in fields.items() if is_basis_key(key)}
        others = {name: value for name, value in fields.items() if name not in keys}
        run, registry = {}, default_registry()
        plugins, texts = dict[Plugin, None](), dict[Path | None, str]()
        for label, given in specs.items():
            spec, own = with_one_scenario(with_basis_settings(given, keys), others)
            run[label] = SpecAsRun(spec, own, basis)
            texts |= spec._texts
            with suppress(ThieleError):  # a curve and a set of scenarios need no product
                product = registry.product(spec.product)
                plugins[registry.owner(product)] = None
                texts |= getattr(getattr(product, "source_spec", None), "_texts", {})
        inputs = {shorten(path): spec_file_checksum(path, text) for path, text in texts.items() if path}
        made = cls(run, {}, inputs, tuple(plugins))
        # A keyword prevails over a policy file's column, which the spec's own value does not.
        return made.with_files(files).with_settings(
            basis=basis, **{f"policy.{n}": x for n, x in others.items()}
        )

    def with_settings(self, /, **settings: Any) -> Self:
        """Add arguments of the run. One that is None was not given, and is left out."""
        given = {name: value for name, value in settings.items() if value is not None}
        return replace(self, settings={**self.settings, **given})

    def with_files(self, files: Iterable[Path]) -> Self:
        """Add the files that are not noted yet."""
        named = {shorten(path): path for path in files}
        return self.with_inputs(
            {name: FileChecksum(path) for name, path in named.items() if name not in self.inputs}
        )

    def with_frames(self, /, **sources: Any) -> Self:
        """Add each of these arguments that is a frame. Any other, such as a file's name, is passed over."""
        frames = {name.replace("_", " "): x for name, x in sources.items() if hasattr(x, "head")}
        return self.with_inputs(
            {f"The frame of {name}, as CSV": FrameChecksum(x) for name, x in frames.items()}
        )

    def with_inputs(self, inputs: Mapping[str, Checksum]) -> Self:
        """Add inputs by name."""
        return replace(self, inputs={**self.inputs, **inputs})

    @classmethod
    def of_period(cls, opening: Self, closing: Self) -> Self:
        """Join what two valuations were made from, and tell their specs and frames apart."""
        specs, inputs = dict[str, SpecAsRun](), {}
        for when, side in (("opening", opening), ("closing", closing)):
            specs |= {f"{label} at the {when}".strip(): spec for label, spec in side.specs.items()}
            for name, checksum in side.inputs.items():
                inputs[f"{name}, at the {when}" if isinstance(checksum, FrameChecksum) else name] = checksum
        plugins = tuple(dict.fromkeys((*opening.plugins, *closing.plugins)))
        return cls(specs, {**opening.settings, **closing.settings}, inputs, plugins)

    @cached_property
    def record(self) -> ResultRecord:
        """The record that a user is shown."""
        plugins = {each.name: each.version for each in self.plugins if each.name != "thiele"}
        specs = {
            f"spec {label}".strip(): resolved_text(run.spec, run.fields) for label, run in self.specs.items()
        }
        return ResultRecord(
            _versions() | plugins,
            specs,
            {name: exact_text(value) for name, value in self.settings.items()},
            {name: checksum.digest() for name, checksum in self.inputs.items()},
        )


@cache
def _versions() -> dict[str, str]:
    from importlib.metadata import PackageNotFoundError, version

    versions = {}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):  # some platforms have no compiler
            versions[name] = version(name)
    return versions | {"python": sys.version.split()[0]}
