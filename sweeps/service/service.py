"""The service behind the routes: its jobs, and the workers that compute."""

import logging
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sweeps.errors import InputError
from sweeps.service import offers, results, tasks
from sweeps.service.access import Refusal
from sweeps.service.jobs import Job, Queue
from sweeps.service.limits import Limits
from sweeps.service.offers import ModelInfo, Resolved
from sweeps.service.registry import Registry
from sweeps.service.uploads import Uploads, names_for
from sweeps.service.worker import Failed, Stopped, Worker

IDLE_SECONDS = 1.0
READING_SECONDS = 50  # for a model file: a client waits a minute for its answer
SETTLE_SECONDS = 0.5  # a signal that ends both the worker and the server must not fail the job
_ON_CPU = {"JAX_PLATFORMS": "cpu"}  # the GPU and its memory belong to the sweeps


class Service:
    """While it is entered, it owns the root's queue and works through it."""

    def __init__(self, root: Path, registry: Registry, limits: Limits, device: str) -> None:
        self.root = root.expanduser().resolve()
        self.registry, self.limits, self._device = registry, limits, device
        # Apart, so that a click waits neither for a sweep nor for curves.
        self._sweeper = Worker(tasks.prepare)
        self.quick = Worker(tasks.prepare, _ON_CPU)
        self.slow = Worker(tasks.prepare, _ON_CPU)
        self._reader = Worker(tasks.quieten, _ON_CPU)  # a file may crash the library that reads it
        self._submitted, self._closing = threading.Event(), threading.Event()
        self._runner = threading.Thread(target=self._run_jobs, daemon=True)

    def __enter__(self) -> "Service":
        folder = (self.root / "jobs").resolve()
        self._lock = FileLock(folder / "server.lock", blocking=False)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"--root {self.root} is in use by another server. Use that one, or another root."
            ) from None
        except OSError as error:
            raise InputError(
                f"--root {self.root} cannot be written to ({error.strerror}). Choose another."
            ) from None
        self._queue = Queue(folder)
        self._uploads = self.registry.uploads = Uploads(folder / "uploads")
        self._runner.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Stop working. The running job stays as it is, for the next server to resume."""
        self._closing.set()
        self._submitted.set()
        for worker in (self._sweeper, self.quick, self.slow, self._reader):
            worker.close()
        self._runner.join()
        self._lock.release()

    def upload(self, given_name: str, data: bytes) -> ModelInfo:
        """Read a model file, and offer its model from now on."""
        if not self.limits.uploads:
            raise Refusal(403, f"No model file is taken: {self.limits.describe('uploads')}.")
        info: ModelInfo = self._read(tasks.describe, data, *names_for(given_name, data))
        in_use = {job.grid["model"] for job in self._queue.all()}
        if not self._uploads.add(data, info, self.limits.uploads, in_use):
            raise Refusal(
                429,
                f"Jobs use every model file that is kept, and {self.limits.describe('uploads')}. "
                "Have the operator raise --limit uploads.",
            )
        return info

    def resolve(
        self, given: Mapping[str, Any], overrides: Mapping[str, float] | None = None
    ) -> Resolved:
        """Check a grid against its model and the limits."""
        if not self.registry.is_loaded(given.get("model")):
            order = self.registry.order(given)
            return self._read(tasks.resolve, given["model"], order, overrides, self.limits)
        grid = self.registry.read(given, overrides)
        self.limits.check(grid)
        return offers.resolved(given["model"], grid)

    def _read(self, task: Callable[..., Any], *args: Any) -> Any:
        try:
            return self._reader.call(task, *args, timeout=READING_SECONDS)
        except Failed as error:
            raise InputError(f"The model file could not be read. {error}") from None

    def submit(self, given: Mapping[str, Any], name: str) -> Job:
        checked = self.resolve(given)
        model = given["model"] if self.registry.is_loaded(given["model"]) else checked.model.name
        name = name.strip() or ": ".join(filter(None, [model, " × ".join(checked.dims)]))
        job = self._queue.add(name, checked.brief, checked.cells, self.limits.queue)
        if job is None:
            raise Refusal(
                429, f"The queue is full: {self.limits.describe('queue')}. Try again later."
            )
        self._submitted.set()
        return job

    def jobs(self) -> list[Job]:
        """The queue's jobs and the other results under the root, oldest first."""
        queued = self._queue.all()
        found = results.find(self.root, {self._folder(job) for job in queued})
        return sorted([*queued, *(job for job, _ in found)], key=lambda job: job.created)

    def find(self, job_id: str) -> tuple[Job, Path]:
        """A job and its folder. The id is only ever compared, never made into a path."""
        if job := self._queue.get(job_id):
            return job, self._folder(job)
        for job, folder in results.find(self.root, ()):
            if job.id == job_id:
                return job, folder
        raise Refusal(404, f'There is no job "{job_id}". GET /api/jobs lists them.')

    def cancel(self, job_id: str) -> Job:
        self._queue.update(job_id, status="cancelled")
        job, _ = self.find(job_id)
        if job.status == "running":
            raise Refusal(409, "This is the work of a sweeps run. Stop it where it was started.")
        if job.status != "cancelled":
            raise Refusal(409, f"The job has already ended ({job.status}).")
        return job

    def _folder(self, job: Job) -> Path:
        return self._queue.folder / job.id

    def _run_jobs(self) -> None:
        while not self._closing.is_set():
            self._submitted.clear()
            try:
                if job := self._queue.take():
                    self._run(job)
                    continue
            except Exception:  # a full disk, say: the queue goes on once there is room
                logging.getLogger(__name__).exception("The queue cannot be updated.")
            self._submitted.wait(IDLE_SECONDS)

    def _run(self, job: Job) -> None:
        def progress(done: int, total: int) -> None:
            self._queue.update(job.id, progress=done / total)

        def cancelled() -> bool:
            return self.find(job.id)[0].status == "cancelled"

        try:
            task = (tasks.sweep, self.registry.order(job.grid), self._folder(job), self._device)
            self._sweeper.call(*task, progress=progress, stop=cancelled)
        except Stopped:
            return
        except InputError as error:
            self._queue.update(job.id, status="failed", error=str(error), bad_input=True)
        except Failed as error:
            if not self._closing.wait(SETTLE_SECONDS):
                self._queue.update(job.id, status="failed", error=str(error))
        else:
            self._queue.update(job.id, status="done", progress=1.0)
