"""A warm child process that runs one task at a time, so that a crash costs only that task."""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from sweeps.errors import InputError

POLL_SECONDS = 0.1
GRACE_SECONDS = 3.0
"""How long a task has to notice that it should stop, before its process is killed."""

Progress = Callable[[int, int], None]


class Failed(Exception):
    """The task raised, ran out of time, or took its process down."""


class Stopped(Exception):
    """The task was told to stop, and did."""


class Worker:
    """The server's end of the process, which starts on first use and again after a crash."""

    def __init__(
        self, prepare: Callable[[], None], environment: Mapping[str, str] | None = None
    ) -> None:
        self._prepare = prepare
        self._environment = dict(environment or {})
        self._child: tuple[BaseProcess, Connection] | None = None
        self._closed = False
        self._busy = threading.Lock()
        self._changing = threading.Lock()

    def call(
        self,
        task: Callable[..., Any],
        *args: Any,
        progress: Progress | None = None,
        stop: Callable[[], bool] = lambda: False,
        timeout: float = float("inf"),
    ) -> Any:
        """Return `task(*args)`, computed in the process. An InputError is raised as itself.

        Given `progress`, the task gets a keyword of that name, which reports here and raises in
        the task once `stop()` is true.
        """
        with self._busy:
            process, pipe = self._start()
            try:
                pipe.send((task, args, progress is not None))
                return self._wait(pipe, progress, stop, timeout)
            except (EOFError, OSError):
                process.join(GRACE_SECONDS)
                self._kill()
                if self._closed:
                    raise Stopped from None
                raise Failed(f"The worker process {_fate(process.exitcode)}.") from None
            except (InputError, Failed, Stopped):
                raise
            except Exception:  # from a callback, with the task still under way
                self._kill()
                raise

    def close(self) -> None:
        """End the process for good. A call under way raises Stopped."""
        self._closed = True
        self._kill()

    def _wait(
        self, pipe: Connection, progress: Progress | None, stop: Callable[[], bool], timeout: float
    ) -> Any:
        deadline = time.monotonic() + timeout
        stopping = False
        while time.monotonic() < deadline:
            if not stopping and stop():
                pipe.send(None)
                stopping, deadline = True, time.monotonic() + GRACE_SECONDS
            if not pipe.poll(POLL_SECONDS):
                continue
            kind, value = pipe.recv()
            if kind == "return":
                return value
            if kind == "raise":
                raise value
            if progress:
                progress(*value)
        self._kill()
        raise Stopped if stopping else Failed(f"There was no answer within {timeout:g} seconds.")

    def _start(self) -> tuple[BaseProcess, Connection]:
        with self._changing:
            if self._closed:
                raise Stopped
            if self._child is None or not self._child[0].is_alive():
                context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
                ours, theirs = context.Pipe()
                process = context.Process(
                    target=_work, args=(theirs, self._prepare, self._environment)
                )
                process.start()
                theirs.close()
                self._child = process, ours
            return self._child

    def _kill(self) -> None:
        with self._changing:
            if self._child:
                self._child[0].kill()
                self._child[0].join()
            self._child = None


def _fate(exit_code: int | None) -> str:
    if exit_code is not None and exit_code < 0:
        return f"was ended by signal {-exit_code}: it crashed or ran out of memory"
    return f"exited with status {exit_code}"


def _work(pipe: Connection, prepare: Callable[[], None], environment: Mapping[str, str]) -> None:
    """The life of the child process."""
    os.environ.update(environment)
    # These reach the whole process group. Dying of one would fail a job that should resume.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    prepare()
    try:
        while True:
            if request := pipe.recv():  # None is a request to stop that came too late
                pipe.send(_attempt(pipe, *request))
    except (EOFError, OSError):
        os._exit(0)


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _attempt(
    pipe: Connection, task: Callable[..., Any], args: tuple, reports: bool
) -> tuple[str, Any]:
    lock = threading.Lock()

    def progress(done: int, total: int) -> None:
        with lock:
            if pipe.poll():
                raise Stopped
            pipe.send(("progress", (int(done), int(total))))

    try:
        return "return", task(*args, progress=progress) if reports else task(*args)
    except Stopped:
        return "raise", Stopped()
    except InputError as error:
        return "raise", InputError(str(error))
    except Exception as error:
        traceback.print_exc()
        return "raise", Failed(f"{type(error).__name__}: {error}")
