"""Reading `models/papers/*.toml`: what each paper prints, and the settings that it was run at."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sweeps.errors import InputError, suggest
from sweeps.grid.catalog import ROOT, builtin_models
from sweeps.model import Model

_GRID_TABLES = ("grid", "params", "initial", "starts", "noise")


@dataclass(frozen=True)
class Case:
    """An example, a diagram or a claim. `case[key]` reads its entry in the file."""

    model: Model
    entry: Mapping[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.entry[key]

    @property
    def grid(self) -> dict[str, Any]:
        """Its settings, as `sweeps.run` takes them."""
        tables = {key: self.entry[key] for key in _GRID_TABLES if key in self.entry}
        return {"model": self.model.name} | tables

    @property
    def params(self) -> dict[str, float]:
        return {**self.model.params, **self.entry.get("params", {})}

    @property
    def axis(self) -> str:
        """The one parameter that it varies."""
        [name] = self.entry["grid"]
        return name

    @property
    def span(self) -> tuple[float, float]:
        """The range of that parameter."""
        axis = self.entry["grid"][self.axis]
        return axis["start"], axis["stop"]

    @property
    def setting(self) -> str:
        """Where it departs from the model's defaults."""
        words = [f"{name} = {value:g}" for name, value in self.entry.get("params", {}).items()]
        if start := self.entry.get("initial"):
            values = (self.model.states | start).values()
            words.append(f"from ({', '.join(f'{value:g}' for value in values)})")
        return ", ".join(words)


@dataclass(frozen=True)
class Paper:
    """One paper."""

    model: Model
    citation: str
    remarks: str
    examples: list[Case]
    diagrams: list[Case]
    claims: list[Case]


def paper_names() -> list[str]:
    """The built-in models that come from a paper."""
    return sorted(path.stem for path in (ROOT / "models" / "papers").glob("*.toml"))


def read_paper(name: str) -> Paper:
    """The paper behind a built-in model."""
    if name not in paper_names():
        raise InputError(
            f'There is no paper for the model "{name}". {suggest(name, paper_names())}'
        )
    data = tomllib.loads((ROOT / "models" / "papers" / f"{name}.toml").read_text("utf-8"))
    model = builtin_models()[name]
    cases = ([Case(model, entry) for entry in data[key]] for key in ("example", "diagram", "claim"))
    return Paper(model, data["citation"], data["remarks"], *cases)
