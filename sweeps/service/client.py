"""The client behind `sweeps run --server`. It does not need the `serve` extra."""

import json
import os
import shutil
import tempfile
import time
import urllib.request
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit

from sweeps.errors import InputError, suggest
from sweeps.formats import is_model_file
from sweeps.formats.limits import MAX_FILE_BYTES
from sweeps.formats.text import read_bytes
from sweeps.grid import Grid, catalog, parse_toml, read_grid
from sweeps.grid.options import DECLARED_KEYS
from sweeps.model import Model
from sweeps.paths import user_path
from sweeps.service.access import TOKEN_VARIABLE, check_token, is_loopback
from sweeps.store.folder import Folder
from sweeps.store.reading import STORE_NAME, load, stored_attributes

if TYPE_CHECKING:
    import xarray

JOB_POLL_SECONDS = 0.25
REQUEST_TIMEOUT_SECONDS = 60
MAX_OUTAGE_SECONDS = 120  # for a server that goes away during a job, as it does to restart


def run_remote(
    grid: str | Path | Mapping[str, Any],
    url: str,
    out: str | Path,
    *,
    set: Mapping[str, float] | None = None,
    refine: bool | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Submit a grid, wait for it, and put its result in `out` as a local run would.

    Raises InputError for what the server refuses, and OSError if it is out of reach or the job
    fails. KeyboardInterrupt cancels the job.
    """
    server = _Server(url)
    path = None if isinstance(grid, Mapping) else user_path(grid, "grid file")
    given = grid if path is None else parse_toml(read_bytes(path, "grid file"), str(path))
    assert isinstance(given, Mapping)
    if refine is not None:
        given = {**given, "refine": refine}
    checked, spec = _check_on_server(server, given, path, set)
    stored = stored_attributes(Folder(out, checked).path) or {}
    if stored.get("trace_hash") and not overwrite:
        identity = server.call("grids/identity", spec)
        checked = replace(checked, trace_hash=identity["trace_hash"], doubt=identity["doubt"])
    folder = Folder(out, checked)
    if folder.check(overwrite) and not overwrite and folder.is_finished():
        return load(folder.path)
    with folder.locked():
        name = path.stem[:100] if path else ""
        job_id = server.call(f"jobs?{urlencode({'name': name})}", spec)["id"]
        try:
            _wait_for_job(server, job_id, progress or (lambda done, total: None))
        except KeyboardInterrupt:
            with suppress(OSError, InputError):
                server.call(f"jobs/{job_id}/cancel", {})
            raise
        _download_result(server, job_id, folder.path)
    return load(folder.path)


def _check_on_server(
    server: "_Server",
    given: Mapping[str, Any],
    path: Path | None,
    overrides: Mapping[str, float] | None,
) -> tuple[Grid, dict[str, Any]]:
    """Have the server check the grid, as its model need not exist here.

    Returns the grid, with a stand-in for the model that has no equations, and the JSON to submit.
    """
    place = str(path or "grid")
    name = _name_on_server(server, given.get("model"), path.parent if path else Path(), place)
    if "set" in given:
        raise InputError(f'{place} has an unknown key "set". A fixed value belongs in [params].')
    try:
        answer = server.call("grids/resolved", {**given, "model": name, "set": overrides})
    except InputError as error:
        # The server's message begins with the word "grid", where the user expects a file's name.
        _, is_about_grid, problem = str(error).partition(" answered 422: grid")
        raise InputError(place + problem if is_about_grid else str(error)) from None
    info, spec = answer["model"], answer["grid"]
    stand_in = Model(
        name=info["name"],
        function=_missing_equations,
        states=info["states"],
        params=info["params"],
        signed=tuple(info["signed"]),
        noise=_missing_equations if info["noisy"] else None,
        angles=tuple(info["angles"]),
        labels=info["labels"],
        shapes={array: tuple(shape) for array, shape in info["shapes"].items()},
    )
    tables = {key: value for key, value in spec.items() if key not in DECLARED_KEYS}
    grid = read_grid({**tables, "model": stand_in})
    return replace(grid, source_hash=info["source_hash"], spec=spec), answer["brief"]


def _missing_equations(*_: Any) -> None:
    raise RuntimeError("Only the server has this model's equations.")


def _name_on_server(server: "_Server", name: Any, folder: Path, place: str) -> str:
    """The server's name for the grid's model.

    A model file is uploaded. A Python file never is: the server must have the same source already.
    """
    name = os.fsdecode(name).strip() if isinstance(name, str | os.PathLike) else name
    if isinstance(name, str) and is_model_file(name):
        file = folder / user_path(name.replace("\\", "/"), "model file")
        content = read_bytes(file, "model file", MAX_FILE_BYTES + 1)
        info = server.call(f"models?{urlencode({'name': file.name})}", content)
        for warning in info["warnings"]:
            warnings.warn(warning, stacklevel=2)
        return str(info["name"])
    offered = server.call("models")
    if isinstance(name, str) and (":" in name or name.endswith(".py")):
        source_hash = catalog.resolve(name, folder, place).source_hash
        for info in offered:
            if info["source_hash"] == source_hash:
                return str(info["name"])
        raise InputError(
            f'{place}: the server has no model with the source of "{name}", and takes no code from '
            "a request. Have its operator register this file with sweeps serve --models FILE."
        )
    names = [info["name"] for info in offered]
    if name in names:
        return str(name)
    problem = f'the server has no model "{name}"' if name else "no model is named"
    raise InputError(f"{place}: {problem}. {suggest(str(name), names)}")


def _wait_for_job(server: "_Server", job_id: str, progress: Callable[[int, int], None]) -> None:
    last_answer = time.monotonic()
    while True:
        try:
            job = server.call(f"jobs/{job_id}")
        except OSError as error:
            if time.monotonic() - last_answer > MAX_OUTAGE_SECONDS:
                raise OSError(f"{error} Job {job_id} resumes when the server does.") from None
        else:
            last_answer = time.monotonic()
            progress(round(job["progress"] * job["cells"]), job["cells"])
            if job["status"] == "done":
                return
            if job["status"] == "cancelled":
                raise OSError(f"Job {job_id} was cancelled on the server.")
            if job["status"] == "failed":
                error_type = InputError if job["bad_input"] else OSError
                raise error_type(f"Job {job_id} failed on the server. {job['error']}")
        time.sleep(JOB_POLL_SECONDS)


def _download_result(server: "_Server", job_id: str, store: Path) -> None:
    """Download a job's result. An earlier one at `store` stays until the new one is complete."""
    with tempfile.TemporaryDirectory(prefix=".fetching-", dir=store.parent) as scratch:
        archive = Path(scratch, "result.zip")
        try:
            with server.open(f"jobs/{job_id}/result") as answer, archive.open("wb") as file:
                shutil.copyfileobj(answer, file)
            with zipfile.ZipFile(archive) as packed:
                packed.extractall(scratch)  # which lets no name lead out of the folder
        except (HTTPException, zipfile.BadZipFile):
            raise OSError(f"The result of job {job_id} was cut short on its way here.") from None
        load(scratch)  # raises if it is not a sound result
        if store.exists():
            store.rename(Path(scratch, "replaced"))
        Path(scratch, STORE_NAME).rename(store)


class _Server:
    """The routes under /api. A refusal raises InputError, and any other failure OSError."""

    def __init__(self, url: str) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.port != 0 and parts.hostname
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f'--server "{url}" is not a URL such as http://localhost:8000.')
        self._token = os.environ.get(TOKEN_VARIABLE)
        if self._token:
            check_token(self._token)
        # Bypass any proxy for loopback, which it would take to mean its own machine.
        proxies: dict[str, str] | None = {} if is_loopback(parts.hostname or "") else None
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler(proxies))

    def call(self, route: str, body: Any = None) -> Any:
        try:
            with self.open(route, body) as answer:
                return json.load(answer)
        except InputError:
            raise
        except (ValueError, HTTPException):
            raise OSError(f"{self.url} does not answer as sweeps serve does.") from None

    def open(self, route: str, body: Any = None) -> HTTPResponse:
        """GET a route, or with a body POST to it: bytes as a file, and all else as JSON."""
        is_file = isinstance(body, bytes)
        payload = body if is_file or body is None else json.dumps(body, default=str).encode()
        headers = {"Content-Type": "application/octet-stream" if is_file else "application/json"}
        request = urllib.request.Request(f"{self.url}/api/{route}", payload, headers)
        if self._token:
            request.add_unredirected_header("Authorization", f"Bearer {self._token}")
        try:
            return self._opener.open(request, timeout=REQUEST_TIMEOUT_SECONDS)
        except HTTPError as error:
            detail = error.reason
            with error, suppress(ValueError, KeyError, TypeError):
                detail = json.load(error)["detail"]
            error_type = InputError if error.code < 500 and error.code != 429 else OSError
            raise error_type(f"{self.url} answered {error.code}: {detail}") from None
        except OSError as error:
            problem = f"{self.url} is out of reach ({getattr(error, 'reason', error)})"
            raise OSError(f"{problem}. Is sweeps serve running?") from None
