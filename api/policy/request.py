"""What a user asks to have valued: a spec, a basis, and keywords that replace policy fields."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

from ...registry.plugins import default_registry
from ...specs.errors import ThieleError, ThieleWarning, at_key
from ...specs.language.declarations import declarations
from ...specs.language.spec import Spec
from ...specs.load.basis_settings import is_basis_key, with_basis_settings, with_one_scenario
from ...specs.model.tables import Column
from ...specs.resolve.calendar import Calendar, is_date_field
from ...specs.resolve.escalation import level_riders
from ...specs.resolve.fields import Columns, Fields, field_settings
from ...specs.resolve.lint import spec_warnings
from ...specs.resolve.names import own_names
from ...specs.resolve.own_fields import OwnFields
from ...specs.resolve.parameters import VariedAssumptions
from ...specs.resolve.resolution import Resolution
from ...specs.resolve.resources import Resources
from ..provenance.provenance import Provenance
from .cohort import ValuationPlan


class ValuationRequest:
    """A spec with its product and tables, ready to be resolved for any policy.

    `basis` names one of the spec's bases, or is None for the main one. `written` is `[policy]` after the
    `keywords` have replaced its fields. A keyword such as "basis.interest" changes `spec` instead, and is not
    kept; nor is "scenario". `varied` has any assumptions that differ between scenarios.
    """

    def __init__(
        self,
        spec: Spec,
        basis: str | None,
        keywords: Mapping[str, Any],
        varied: VariedAssumptions | None = None,
    ) -> None:
        settings = {key: value for key, value in keywords.items() if is_basis_key(key)}
        keywords = {name: value for name, value in keywords.items() if name not in settings}
        spec, keywords = with_one_scenario(with_basis_settings(spec, settings), keywords)
        self.spec, self.basis, self.keywords = spec, basis, keywords
        registry = default_registry()
        with at_key("product"):
            self.product = registry.product(spec.product)
        self.plugin = registry.owner(self.product)
        self.resources = Resources(spec, registry, varied)
        self.written = {**spec.policy, **keywords}
        self.own_fields = OwnFields(self.product, spec, own_names(spec), self.written)
        self._checked = False
        self._warned: set[str] = set()
        self._warn_of_hidden(settings)

    @cached_property
    def provenance(self) -> Provenance:
        """The spec as it is run and its files, as they were when this was first asked for."""
        return Provenance.of({"": self.spec}, self.basis, self.keywords, self.resources.inputs)

    def _warn_of_hidden(self, settings: Iterable[str]) -> None:
        """Warn of each setting of the main basis whose entry the chosen basis replaces."""
        for key in settings:
            section, name, *_ = key.split(".")
            entry = self.spec.bases.get(self.basis or "", {}).get(name)
            if section == "basis" and entry is not None and getattr(entry, "form", "a value") is not None:
                own = key.replace("basis", f"bases.{self.basis}", 1)
                message = (
                    f"{key} is set, but the basis {self.basis} has its own {name}. To change that, set {own}."
                )
                warnings.warn(message, ThieleWarning, stacklevel=2)

    def calendar(
        self, columns: Columns | None = None, dates: Callable[[str], Column | None] | None = None
    ) -> Calendar:
        """Derive ages and durations from the dates in the spec and, for a book, in the file's columns."""
        declared = self.product.model_fields
        defaults = {n: f.default for n, f in declared.items() if is_date_field(n) and f.default is not None}
        written = defaults | self.written
        return Calendar(written, self.keywords, columns, dates or (lambda _: None), self._lives())

    def _lives(self) -> set[str]:
        """The words that may name a further life, whose date of birth a column can then give."""
        declared = declarations(self.product)
        names = (*declared, *self.written, *self.spec.portfolio.columns)
        lives = {match[1] for name in names if (match := re.fullmatch("(.+)_(entry_age|birth_date)", name))}
        lists = [self.written.get(name) for name, field in declared.items() if field.takes_list]
        items = [item for given in lists for item in (given if isinstance(given, list | tuple) else [given])]
        listed = {word for item in items if isinstance(item, str) for word in re.findall(r"\w+", item)}
        return lives | listed | {t.life for t in self.spec.transitions if t.life}

    def fields(
        self, written: Mapping[str, Any], columns: Columns | None = None, row: int = 0, mixed: bool = False
    ) -> Fields:
        """Give the checked fields of one policy: those `written`, and those in this row of any `columns`.

        The file is `mixed` if it holds several products.
        """
        settings = field_settings(self.product, written, columns, self.own_fields)
        return Fields(self.product, settings, self.own_fields, columns, row, mixed)

    def resolution(self, fields: Fields) -> Resolution:
        """Start to resolve the spec for a policy with these fields."""
        return Resolution(self.resources, self.product, fields)

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> ValuationPlan:
        """Resolve all that is needed to value policies like this one. Each warning is given only once."""
        resolution = self.resolution(fields)
        if not self._checked:
            resolution.refuse_unread(written)
        plan = ValuationPlan(resolution, self.basis, written)
        for concern in () if self._checked else spec_warnings(resolution, plan.model):
            self.warn(concern)
        self._checked = True
        # These depend on the contract, which differs between the kinds of policy in a book.
        for concern in (*plan.slip_finder.in_spec(), *level_riders(resolution.contract, self.spec, fields)):
            if str(concern) not in self._warned:
                self._warned.add(str(concern))
                self.warn(concern)
        return plan

    def warn(self, concern: ThieleError) -> None:
        """Issue an error's text as a warning, with its place in the spec."""
        warnings.warn(str(self.spec.locate(concern)), ThieleWarning, stacklevel=2)
