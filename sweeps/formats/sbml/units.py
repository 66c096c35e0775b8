"""Labels for a model's symbols, from the names and the units that its file states.

SBML's default units are not shown, because files that state no units seldom mean them.
"""

import math

import libsbml

_SYMBOLS = {
    **{"mole": "mol", "litre": "L", "liter": "L", "metre": "m", "meter": "m", "second": "s"},
    **{"gram": "g", "kilogram": "kg", "volt": "V", "ampere": "A", "farad": "F", "siemens": "S"},
    **{"kelvin": "K", "joule": "J", "coulomb": "C", "hertz": "Hz", "dimensionless": ""},
}
_PREFIXES = {3: "k", 0: "", -1: "d", -2: "c", -3: "m", -6: "µ", -9: "n", -12: "p", -15: "f"}
_TIME_UNITS = {60: "min", 3600: "h", 86400: "days", 604800: "weeks", 31536000: "years"}
MAX_NAME_CHARACTERS = 80


class Units:
    """Writes out the units of a model's elements."""

    def __init__(self, model: libsbml.Model) -> None:
        self.model = model
        self.defined = {unit.getId(): unit for unit in model.getListOfUnitDefinitions()}

    def of_size(self, compartment: libsbml.Compartment) -> str:
        kind = {1: "length", 2: "area", 3: "volume"}.get(compartment.getSpatialDimensions(), "")
        default = kind and getattr(self.model, f"get{kind.title()}Units")()
        return self.format(compartment.getUnits() or default or kind)

    def of_species(self, species: libsbml.Species, per: libsbml.Compartment | None) -> str:
        unit = species.getSubstanceUnits() or self.model.getSubstanceUnits() or "substance"
        amount, size = self.format(unit), self.of_size(per) if per else ""
        return amount if per is None else f"{amount}/{size}" if amount and size else ""

    def format(self, unit: str) -> str:
        """A unit as it is usually written, such as "mmol/L", or "" if it is not defined."""
        if unit not in self.defined:
            is_base_unit = libsbml.UnitKind_forName(unit) != libsbml.UNIT_KIND_INVALID
            return _SYMBOLS.get(unit, unit) if is_base_unit else ""
        numerator, denominator = list[str](), list[str]()
        for part in self.defined[unit].getListOfUnits():
            kind, power = libsbml.UnitKind_toString(part.getKind()), part.getExponentAsDouble()
            size = part.getMultiplier() * 10.0 ** min(part.getScale(), 300)
            symbol = _symbol(kind, size)
            if symbol is None:
                return str(self.defined[unit].getName() or unit)
            if symbol:
                factor = symbol if abs(power) == 1 else f"{symbol}^{abs(power):g}"
                (numerator if power > 0 else denominator).append(factor)
        text = "/".join([" ".join(numerator) or "1", *denominator])
        return text if numerator or denominator else ""


def _symbol(kind: str, size: float) -> str | None:
    """The symbol of a multiple of a base unit, or None if it has no usual one."""
    if kind == "second" and size in _TIME_UNITS:
        return _TIME_UNITS[int(size)]
    power = round(math.log10(size)) if 0 < size < math.inf else 1
    if power not in _PREFIXES or not math.isclose(size, 10.0**power):
        return None
    symbol = _SYMBOLS.get(kind, kind)
    return None if power and not symbol else _PREFIXES[power] + symbol


def label(element: libsbml.SBase, unit: str) -> str:
    """Join an element's name, unless that only repeats its id, and its unit."""
    words = " ".join(element.getName().split())
    words = "" if words == element.getId() else words[:MAX_NAME_CHARACTERS]
    return f"{words}, {unit}" if words and unit else words or unit
