"""A spec with the fields that replace its own, up to the point where policies part ways."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ..registry.calendar import Calendar, is_date_field
from ..registry.doubts import doubts
from ..registry.fields import Columns, Fields, settle
from ..registry.plugins import default_registry
from ..registry.resolve import Resolution
from ..registry.resources import Resources
from ..specs.errors import ThieleError, ThieleWarning, at_key
from ..specs.spec import Spec
from ..specs.tables import Column
from .cohort import Plan


class Request:
    def __init__(self, spec: Spec, basis: str | None, keywords: Mapping[str, Any]) -> None:
        self.spec, self.basis, self.keywords = spec, basis, dict(keywords)
        registry = default_registry()
        with at_key("product"):
            self.product = registry.product(spec.product)
        self.plugin = registry.owner(self.product)
        self.resources = Resources(spec, registry)
        self.written = {**spec.policy, **keywords}
        self._checked = False

    def calendar(
        self, columns: Columns | None = None, dates: Callable[[str], Column | None] | None = None
    ) -> Calendar:
        declared = self.product.model_fields
        ages = [name for name in (*declared, *self.written) if name.endswith("_entry_age")]
        lives = {name.removesuffix("_entry_age") for name in ages} | {
            t.life for t in self.spec.transitions if t.life
        }
        defaults = {n: f.default for n, f in declared.items() if is_date_field(n) and f.default is not None}
        return Calendar(defaults | self.written, self.keywords, columns, dates or (lambda _: None), lives)

    def fields(self, written: Mapping[str, Any], columns: Columns | None = None, row: int = 0) -> Fields:
        return Fields(self.product, settle(self.product, written, columns), columns, row)

    def resolution(self, fields: Fields) -> Resolution:
        return Resolution(self.resources, self.product, fields)

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> Plan:
        resolution = self.resolution(fields)
        if not self._checked:
            resolution.refuse_unread(written)
        plan = Plan(resolution, self.basis, written)
        for doubt in () if self._checked else doubts(resolution, plan.model):
            self.warn(doubt)
        self._checked = True
        return plan

    def warn(self, doubt: ThieleError) -> None:
        warnings.warn(str(self.spec.locate(doubt)), ThieleWarning, stacklevel=2)
