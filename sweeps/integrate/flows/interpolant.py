"""The solution within one step, as a quartic in the fraction `s` of the step."""

from typing import Any, NamedTuple


class Interpolant(NamedTuple):
    """A cubic Hermite interpolant, plus the quartic term that makes it right at its midpoint.

    Slopes are per step, not per unit of time. It works on NumPy and JAX arrays alike.
    """

    start: Any
    change: Any
    first_slope: Any
    last_slope: Any
    quartic: Any

    @classmethod
    def through(
        cls, start: Any, change: Any, first_slope: Any, last_slope: Any, half_change: Any
    ) -> "Interpolant":
        """The interpolant with these ends that has changed by `half_change` at its midpoint."""
        misfit = half_change - cubic_half_change(change, first_slope, last_slope)
        return cls(start, change, first_slope, last_slope, 16 * misfit)

    def change_at(self, s: Any) -> Any:
        early, late = self.first_slope - self.change, self.last_slope - self.change
        r = 1 - s
        return s * (self.change + r * (r * early - s * late + s * r * self.quartic))

    def at(self, s: Any) -> Any:
        return self.start + self.change_at(s)

    def slope(self, s: Any) -> Any:
        early, late = self.first_slope - self.change, self.last_slope - self.change
        r = 1 - s
        cubic = r * (1 - 3 * s) * early - s * (2 - 3 * s) * late
        return self.change + cubic + 2 * s * r * (r - s) * self.quartic

    def curvature(self, s: Any) -> Any:
        early, late = self.first_slope - self.change, self.last_slope - self.change
        return (6 * s - 4) * early + (6 * s - 2) * late + (2 - 12 * s * (1 - s)) * self.quartic

    def up_to(self, s: Any) -> "Interpolant":
        """The interpolant of the shorter step that ends at the fraction `s`."""
        slopes = s * self.first_slope, s * self.slope(s)
        return Interpolant(self.start, self.change_at(s), *slopes, s**4 * self.quartic)

    def first_rows(self, count: int) -> "Interpolant":
        return Interpolant(*(part[..., :count, :] for part in self))


def cubic_half_change(change: Any, first_slope: Any, last_slope: Any) -> Any:
    """The change of a cubic Hermite interpolant up to its midpoint."""
    return change / 2 + (first_slope - last_slope) / 8
