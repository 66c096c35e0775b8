"""The routes that only the page uses. They may change with it, so OpenAPI leaves them out."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic_core import to_json

from sweeps.errors import InputError
from sweeps.service import offers, tasks
from sweeps.service.access import Refusal
from sweeps.service.api import TheService, ask
from sweeps.service.maps import Explored
from sweeps.service.registry import Order
from sweeps.service.service import Service
from sweeps.service.worker import Worker
from sweeps.store.reading import STORE_NAME

router = APIRouter(prefix="/explorer", include_in_schema=False)


@contextmanager
def _reading(folder: Path) -> Iterator[Explored]:
    try:
        yield Explored(folder)
    except (InputError, Refusal):
        raise
    except Exception as error:  # Zarr and its codecs raise many kinds
        raise Refusal(409, f"This result is damaged, or is being replaced: {error!r}") from None


def _indices(text: str) -> list[int]:
    try:
        return [int(index) for index in text.split(",")] if text else []
    except ValueError:
        raise InputError(f'"{text}" is not a list of indices such as 0,12.') from None


async def _place(at: str = "", axes: str = "") -> tuple[list[int], list[int]]:
    return _indices(at), _indices(axes)


Place = Annotated[tuple[list[int], list[int]], Depends(_place)]
"""The indices of a cell, and the numbers of the axes that are free rather than held there."""


@router.get("/examples")
def examples(service: TheService) -> list[offers.Example]:
    return service.registry.examples


@router.get("/{id}/layout")
def layout(id: str, service: TheService) -> dict[str, Any] | None:
    """The axes, fields and grid of a result, or null until there is one."""
    job, folder = service.find(id)
    if not (folder / STORE_NAME).exists():
        return None
    with _reading(folder) as result:
        info = service.registry.with_source(result.data.attrs["source_hash"])
        # Without the model, a finer sweep must not fall to another one that has its name.
        model = info.name if info else f"{job.grid['model']} (not on this server)"
        grid = offers.brief(job.grid, info) if info else job.grid
        return result.layout() | {"grid": grid | {"model": model}}


@router.get("/{id}/map")
def map_slice(
    id: str, place: Place, field: str, state: str, request: Request, service: TheService
) -> Response:
    with _reading(service.find(id)[1]) as result:
        packed = result.slice(*place, field, state)
    if "gzip" not in request.headers.get("accept-encoding", ""):
        return Response(packed, media_type="application/octet-stream")
    headers = {"Content-Encoding": "gzip"}
    return Response(
        gzip.compress(packed, 1), headers=headers, media_type="application/octet-stream"
    )


@router.get("/{id}/trajectory")
async def trajectory(id: str, place: Place, request: Request, service: TheService) -> Response:
    return await _compute(request, service.quick, tasks.trajectory, id, place)


@router.get("/{id}/equilibria")
async def equilibria(id: str, place: Place, request: Request, service: TheService) -> Response:
    return await _compute(request, service.quick, tasks.equilibria, id, place)


@router.get("/{id}/curves")
async def curves(id: str, place: Place, request: Request, service: TheService) -> Response:
    _, folder = await run_in_threadpool(service.find, id)
    return await _compute(request, service.slow, tasks.curves, id, place, folder)


async def _compute(
    request: Request,
    worker: Worker,
    task: Callable[..., Any],
    job_id: str,
    place: Place,
    *more: Path,
) -> Response:
    order, held = await run_in_threadpool(_order, request.app.state.service, job_id, place)
    answer = await ask(request, worker, task, order, held, *more)
    return Response(to_json(answer, inf_nan_mode="null"), media_type="application/json")


def _order(service: Service, job_id: str, place: Place) -> tuple[Order, dict[str, float]]:
    """A result's model is found by the hash of its source. The path stored with it is ignored."""
    job, folder = service.find(job_id)
    with _reading(folder) as result:
        held = result.values(result.hold(*place))
    info = service.registry.with_source(result.data.attrs["source_hash"])
    if info is None:
        raise Refusal(
            409,
            f'This server does not have the model "{job.grid["model"]}" as it was when it made '
            "this result. Drop its SBML or XPPAUT file on this page, or have the operator register "
            "its Python file with --models.",
        )
    spec = {key: value for key, value in job.grid.items() if key not in ("starts", "refine")}
    trace_hash = str(result.data.attrs.get("trace_hash", ""))
    return service.registry.order(spec | {"model": info.name}, trace_hash), held
