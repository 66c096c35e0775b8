"""The solution within one step, as a quartic in the step's fraction `s`."""

from typing import Any, NamedTuple


class Segment(NamedTuple):
    """A cubic Hermite interpolant, plus the quartic term that makes it right at its midpoint.

    Slopes are per step, not per unit of time. It works on NumPy and JAX arrays alike.
    """

    start: Any
    change: Any
    first_slope: Any
    last_slope: Any
    bulge: Any

    def rise(self, s: Any) -> Any:
        """The change since the start of the step."""
        early, late = self.first_slope - self.change, self.last_slope - self.change
        r = 1 - s
        return s * (self.change + r * (r * early - s * late + s * r * self.bulge))

    def at(self, s: Any) -> Any:
        return self.start + self.rise(s)

    def slope(self, s: Any) -> Any:
        early, late = self.first_slope - self.change, self.last_slope - self.change
        r = 1 - s
        cubic = r * (1 - 3 * s) * early - s * (2 - 3 * s) * late
        return self.change + cubic + 2 * s * r * (r - s) * self.bulge

    def curvature(self, s: Any) -> Any:
        early, late = self.first_slope - self.change, self.last_slope - self.change
        return (6 * s - 4) * early + (6 * s - 2) * late + (2 - 12 * s * (1 - s)) * self.bulge

    def up_to(self, s: Any) -> "Segment":
        """Its first part, as a segment of its own."""
        return Segment(
            self.start, self.rise(s), s * self.first_slope, s * self.slope(s), s**4 * self.bulge
        )


def through(start: Any, change: Any, first_slope: Any, last_slope: Any, half: Any) -> Segment:
    """The segment with these ends that has changed by `half` at its midpoint."""
    cubic = change / 2 + (first_slope - last_slope) / 8
    return Segment(start, change, first_slope, last_slope, 16 * (half - cubic))
