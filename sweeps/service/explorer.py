"""The routes that only the page uses. They may change with it, so OpenAPI leaves them out.

A query names a slice of a result by `at`, the index of one of its cells along every axis, and by
`axes`, the numbers of the axes along which it extends. Without `axes`, it is that one cell.
"""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic_core import to_json

from sweeps.errors import InputError
from sweeps.service import descriptions, tasks
from sweeps.service.access import HttpError
from sweeps.service.api import ServiceDep, run_task
from sweeps.service.registry import WorkerGrid
from sweeps.service.slices import ThinnedResult
from sweeps.service.tasks import Overrides
from sweeps.store.reading import STORE_NAME

router = APIRouter(prefix="/explorer", include_in_schema=False)


@contextmanager
def _reading(folder: Path) -> Iterator[ThinnedResult]:
    try:
        yield ThinnedResult(folder)
    except (InputError, HttpError):
        raise
    except Exception as error:  # Zarr and its codecs raise many kinds
        raise HttpError(409, f"This result is damaged, or is being replaced: {error!r}") from None


def _indices(text: str) -> list[int]:
    try:
        return [int(index) for index in text.split(",")] if text else []
    except ValueError:
        raise InputError(f'"{text}" is not a list of indices such as 0,12.') from None


async def _slice_indices(at: str = "", axes: str = "") -> tuple[list[int], list[int]]:
    return _indices(at), _indices(axes)


IndicesDep = Annotated[tuple[list[int], list[int]], Depends(_slice_indices)]


def _slice_grid(id: str, indices: IndicesDep, service: ServiceDep) -> tuple[WorkerGrid, Overrides]:
    """The grid of a job's result, and the values at which a slice fixes its other axes."""
    job, folder = service.find(id)
    with _reading(folder) as result:
        fixed = result.axis_values(result.fixed_indices(*indices))
    # The model is identified by the hash of its source. The path in a result is never trusted.
    info = service.registry.with_source(result.dataset.attrs["source_hash"])
    if info is None:
        raise HttpError(
            409,
            f'This server does not have the model "{job.grid["model"]}" as it was when it made '
            "this result. Drop its SBML or XPPAUT file on this page, or have the operator register "
            "its Python file with --models.",
        )
    spec = {key: value for key, value in job.grid.items() if key not in ("starts", "refine")}
    trace_hash = str(result.dataset.attrs.get("trace_hash", ""))
    return service.registry.for_worker(spec | {"model": info.name}, trace_hash), fixed


SliceGridDep = Annotated[tuple[WorkerGrid, Overrides], Depends(_slice_grid)]


def _json(answer: Any) -> Response:
    return Response(to_json(answer, inf_nan_mode="null"), media_type="application/json")


@router.get("/examples")
def examples(service: ServiceDep) -> list[descriptions.Example]:
    return service.registry.examples


@router.get("/{id}/layout")
def layout(id: str, service: ServiceDep) -> dict[str, Any] | None:
    """The axes, fields and grid of a result, or null until there is one."""
    job, folder = service.find(id)
    if not (folder / STORE_NAME).exists():
        return None
    with _reading(folder) as result:
        info = service.registry.with_source(result.dataset.attrs["source_hash"])
        # If the model is absent, a finer sweep must fail rather than run another of its name.
        model = info.name if info else f"{job.grid['model']} (not on this server)"
        grid = descriptions.without_default_entries(job.grid, info) if info else job.grid
        return result.layout() | {"grid": grid | {"model": model}}


@router.get("/{id}/map")
def map_slice(
    id: str, indices: IndicesDep, field: str, state: str, request: Request, service: ServiceDep
) -> Response:
    _, folder = service.find(id)
    with _reading(folder) as result:
        packed = result.slice(*indices, field, state)
    headers = {}
    if "gzip" in request.headers.get("accept-encoding", ""):
        packed, headers = gzip.compress(packed, compresslevel=1), {"Content-Encoding": "gzip"}
    return Response(packed, headers=headers, media_type="application/octet-stream")


@router.get("/{id}/trajectory")
async def trajectory(cell: SliceGridDep, request: Request, service: ServiceDep) -> Response:
    return _json(await run_task(request, service.cell_worker, tasks.trajectory, *cell))


@router.get("/{id}/equilibria")
async def equilibria(cell: SliceGridDep, request: Request, service: ServiceDep) -> Response:
    return _json(await run_task(request, service.cell_worker, tasks.equilibria, *cell))


@router.get("/{id}/curves")
async def curves(id: str, plane: SliceGridDep, request: Request, service: ServiceDep) -> Response:
    _, folder = await run_in_threadpool(service.find, id)
    return _json(await run_task(request, service.plot_worker, tasks.curves, *plane, folder))
