"""The public routes, under /api."""

import asyncio
import json
import threading
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from sweeps.errors import InputError
from sweeps.grid import parse_toml
from sweeps.service import results, tasks
from sweeps.service.access import Refusal
from sweeps.service.jobs import Job, Status
from sweeps.service.limits import Limits
from sweeps.service.offers import ModelInfo, Resolved
from sweeps.service.service import Service
from sweeps.service.worker import Worker

LONGEST_NAME = 100
ANSWER_SECONDS = 600  # that a worker may spend on a cell, a figure or curves
ABANDONED_SECONDS = 20  # on one that nobody waits for: less would cut off a first compilation
_PIECE = 1 << 20


class Submitted(BaseModel):
    id: str
    status: Status


class Problem(BaseModel):
    detail: str


async def _service(request: Request) -> Service:
    return request.app.state.service


TheService = Annotated[Service, Depends(_service)]

router = APIRouter(prefix="/api", responses={"4XX": {"model": Problem, "description": "Refused"}})

_EXAMPLE = {"model": "fear", "grid": {"k": {"start": 0, "stop": 3, "num": 64}}}
_GRID_BODY = {
    "required": True,
    "description": "A grid file, or JSON of the same shape. Its model is one of /api/models.",
    "content": {
        "application/json": {"schema": {"type": "object", "examples": [_EXAMPLE]}},
        "application/toml": {"schema": {"type": "string"}},
    },
}


_FILE_BODY = {
    "required": True,
    "description": "An SBML, Antimony or XPPAUT file, as it is.",
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
}
_SHORTER = {
    "body": ("The grid is too long", "Give ranges, not lists."),
    "upload": ("The model file is too large", "Have the operator raise --limit upload."),
}


def _download(media_type: str) -> dict[str, Any]:
    return {"response_class": Response, "responses": {200: {"content": {media_type: {}}}}}


@router.get("/models")
def list_models(service: TheService) -> list[ModelInfo]:
    """The models that a grid may name."""
    return service.registry.describe()


@router.post("/models", status_code=201, openapi_extra={"requestBody": _FILE_BODY})
async def upload_model(
    request: Request,
    service: TheService,
    name: Annotated[str, Query(max_length=255, description="The file's name, with its suffix.")],
) -> ModelInfo:
    """Read a model file. A grid then names it by the `name` in the answer."""
    data = await _read_body(request, service.limits, "upload")
    async with request.app.state.turns["upload"]:  # or those that wait would take every thread
        return await run_in_threadpool(service.upload, name, data)


@router.get("/models/{name}/identity", include_in_schema=False)
async def model_identity(name: str, request: Request, service: TheService) -> dict[str, str]:
    """`grid_identity` for a model's defaults, as the client of version 0.1.0 asks for it."""
    order = service.registry.order({"model": name})
    return await ask(request, service.quick, tasks.identity, order)


@router.post("/grids/identity", include_in_schema=False)
async def grid_identity(request: Request, service: TheService) -> dict[str, str]:
    """What a grid's model computes just now, for a client that holds an earlier result of it."""
    order = service.registry.order(_parse(await _read_body(request, service.limits)))
    return await ask(request, service.quick, tasks.identity, order)


@router.post("/grids/resolved", include_in_schema=False)
async def resolve_grid(request: Request, service: TheService) -> Resolved:
    """Check a grid, with its `set`, for a client that need not have its model."""
    given = _parse(await _read_body(request, service.limits))
    overrides = given.pop("set", None)
    return await run_in_threadpool(service.resolve, given, overrides)


@router.post("/jobs", status_code=202, openapi_extra={"requestBody": _GRID_BODY})
async def submit_job(
    request: Request,
    service: TheService,
    name: Annotated[str, Query(max_length=LONGEST_NAME, description="A label for lists.")] = "",
) -> Submitted:
    """Check a grid and queue it."""
    body = await _read_body(request, service.limits)
    job = await run_in_threadpool(lambda: service.submit(_parse(body), name))
    return Submitted(id=job.id, status=job.status)


@router.get("/jobs")
def list_jobs(service: TheService) -> list[Job]:
    """Every job, and every other result under the root, oldest first."""
    return service.jobs()


@router.get("/jobs/{id}")
def get_job(id: str, service: TheService) -> Job:
    """The status and progress of a job."""
    return service.find(id)[0]


@router.post("/jobs/{id}/cancel")
def cancel_job(id: str, service: TheService) -> Job:
    """Cancel a queued or running job. What it has computed is kept."""
    return service.cancel(id)


@router.get("/jobs/{id}/figure", **_download("image/png"))
async def download_figure(id: str, request: Request, service: TheService) -> Response:
    """The regime map of a job that has ended."""
    folder = await run_in_threadpool(_ended, service, id)
    if results.is_plain_file(folder / results.FIGURE_NAME):
        picture = await run_in_threadpool((folder / results.FIGURE_NAME).read_bytes)
    else:
        picture = await ask(request, service.slow, tasks.figure, folder)
    return Response(picture, media_type="image/png")


@router.get("/jobs/{id}/result", **_download("application/zip"))
def download_result(id: str, service: TheService) -> Response:
    """The `sweep.zarr` of a job that has ended, in a ZIP file."""
    folder = _ended(service, id)
    headers = {"Content-Disposition": f'attachment; filename="{id}.zip"'}
    return StreamingResponse(_zipped(folder), media_type="application/zip", headers=headers)


async def ask(request: Request, worker: Worker, task: Callable[..., Any], *args: Any) -> Any:
    """Have a worker answer a request. One whose sender has left does not hold up the next."""
    async with request.app.state.turns[worker]:
        if await request.is_disconnected():
            raise Refusal(408, "The request was abandoned.")
        left = threading.Event()
        call = partial(worker.call, task, *args, stop=left.is_set, timeout=ANSWER_SECONDS)
        answer = asyncio.ensure_future(run_in_threadpool(call))
        while not (await asyncio.wait([answer], timeout=ABANDONED_SECONDS))[0]:
            if await request.is_disconnected():
                left.set()
        return answer.result()


async def _read_body(request: Request, limits: Limits, limit: str = "body") -> bytes:
    (problem, fix), most = _SHORTER[limit], getattr(limits, limit)
    too_large = Refusal(413, f"{problem}: {limits.describe(limit)} bytes. {fix}")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > most:
            raise too_large
    return bytes(body)


def _parse(body: bytes) -> dict[str, Any]:
    """A grid in JSON starts with a brace, as TOML never does, so the Content-Type is not needed."""
    if not body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return parse_toml(body, "The grid")
    try:
        given = json.loads(body)
        json.dumps(given, ensure_ascii=False).encode()  # JSON can spell half a character
    except (ValueError, RecursionError) as error:
        raise InputError(f"The grid is not valid JSON: {error}.") from None
    return given


def _ended(service: Service, job_id: str) -> Path:
    job, folder = service.find(job_id)
    if job.status in ("queued", "running"):
        raise Refusal(409, f"The job is still {job.status}. Wait for it, or cancel it.")
    results.check(folder)
    return folder


def _zipped(folder: Path) -> Iterator[bytes]:
    """An archive in pieces, so that memory does not grow with it and it begins at once."""
    sink = _Sink()
    with zipfile.ZipFile(sink, "w", strict_timestamps=False) as archive:
        for file in results.files(folder):
            archive.write(file, file.relative_to(folder))  # chunks are compressed already
            if len(sink.data) >= _PIECE:
                yield sink.drain()
    yield sink.drain()


class _Sink:
    """As much of a file as ZipFile needs for writing."""

    def __init__(self) -> None:
        self.data = bytearray()

    def write(self, piece: bytes) -> int:
        self.data += piece
        return len(piece)

    def drain(self) -> bytes:
        piece, self.data = bytes(self.data), bytearray()
        return piece

    def flush(self) -> None: ...

    def close(self) -> None: ...
