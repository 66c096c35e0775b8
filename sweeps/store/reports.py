"""The report of a result's last verification, kept in a file beside it."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from sweeps.store.files import replacing

REPORT_NAME = "verification.json"
_REPORT_KEYS = ("agree", "disagree", "inconclusive", "rtol", "cells")


def save_report(result: xr.Dataset, folder: Path, report: Mapping[str, Any]) -> None:
    with replacing(folder / REPORT_NAME) as draft:
        draft.write_text(json.dumps({"sweep": _identity(result), **report}, indent=2), "utf-8")


def load_report(result: xr.Dataset, folder: Path) -> dict[str, Any] | None:
    """The stored report, or None if it is missing, damaged, or about a sweep since replaced."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        kept = json.loads((folder / REPORT_NAME).read_bytes())
        if kept["sweep"] == _identity(result):
            return {key: kept[key] for key in _REPORT_KEYS}
    return None


def _identity(result: xr.Dataset) -> str:
    """A hash of all that decides the result's numbers, which its display labels do not."""
    spec = json.loads(result.attrs["grid"]) | {"labels": None}
    keys = ("source_hash", "trace_hash", "versions", "complete")
    provenance = [result.attrs.get(key) for key in keys]
    return hashlib.sha256(json.dumps([spec, provenance], sort_keys=True).encode()).hexdigest()
