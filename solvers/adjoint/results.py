"""The derivatives of one total by the inputs of a model, and by the fields of its policies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...specs.arrays import Floats, Indices

_SAME = 1e-9  # the relative change that a probe of the thresholds may make to a derivative that exists


@dataclass
class Gradient:
    """Derivatives by input `numbers`, by the `cells` of input tables, and by the `fields` of each policy.

    All are held by name. Whatever is absent has a derivative of 0. NaN means that there is no derivative,
    because the input moves a date, or stands on a threshold or a kink.
    """

    numbers: dict[str, float] = field(default_factory=dict)
    cells: dict[str, Floats] = field(default_factory=dict)
    fields: dict[str, Floats] = field(default_factory=dict)

    def __add__(self, other: "Gradient") -> "Gradient":
        return self._combined(other, np.add)

    def __mul__(self, factor: float) -> "Gradient":
        return self._combined(Gradient(), lambda derivative, _: derivative * factor)

    def _combined(self, other: "Gradient", combine: Callable[[Any, Any], Any]) -> "Gradient":
        numbers, cells, fields = (
            {name: combine(own.get(name, 0.0), others.get(name, 0.0)) for name in own | others}
            for own, others in zip(self._parts(), other._parts(), strict=True)
        )
        return Gradient({name: float(number) for name, number in numbers.items()}, cells, fields)

    def _parts(self) -> Iterator[dict[str, Any]]:
        yield from (self.numbers, self.cells, self.fields)

    def for_owners(self, owners: Indices, size: int) -> "Gradient":
        """Return the same gradient among `size` policies, where `owners` has the place of each of its own."""
        fields = {name: np.bincount(owners, each, size).astype(float) for name, each in self.fields.items()}
        return Gradient(self.numbers, self.cells, fields)

    def unless_changed_in(self, probed: "Gradient") -> "Gradient":
        """Return this gradient, with NaN for each derivative that is different in `probed`."""

        def kept(own: Any, other: Any) -> Any:
            return np.where(np.abs(other - own) <= _SAME * np.abs(own) + _noise(own), own, np.nan)

        return self._combined(probed, kept)

    def has_as_many_as(self, other: "Gradient") -> bool:
        """Whether this gradient has a derivative wherever `other` has one."""
        lost = self._combined(other, lambda own, others: np.sum(np.isnan(own) & ~np.isnan(others)))
        return not any(count for part in lost._parts() for count in part.values())

    def gap(self, other: "Gradient", least: float = 0.0) -> float:
        """Return the largest difference, each relative to the largest derivative of its name, or to
        `least`.
        """

        def relative(own: Any, others: Any) -> float:
            return _largest(own - others) / (max(_largest(own), _largest(others), least) or 1)

        return max((x for part in self._combined(other, relative)._parts() for x in part.values()), default=0)


def _largest(derivatives: Any) -> float:
    return float(np.fmax.reduce(np.abs(derivatives), axis=None, initial=0))


def _noise(derivatives: Any) -> float:
    """What may be left, beside a table's largest derivative, of terms that cancel or that nobody meets."""
    return 1e-11 * _largest(derivatives)
