"""A long-lived child process that runs one task at a time, so that a crash costs only that task."""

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

PIPE_POLL_SECONDS = 0.1
GRACE_SECONDS = 3.0  # for a task to notice that it should stop, before its process is killed

ProgressCallback = Callable[[int, int], None]


class TaskFailed(Exception):
    """The task raised, ran out of time, or took its process down."""


class TaskStopped(Exception):
    """The task was told to stop, and did."""


class Worker:
    """The server's handle on a child process, which starts on first use and again after a crash.

    The child is sent `(task, args, reports_progress)`, or None to stop the task. It sends back
    `(kind, value)`: any number of the kind "progress", and then one "return" or "raise".
    """

    def __init__(
        self, prepare: Callable[[], None], environment: Mapping[str, str] | None = None
    ) -> None:
        self._prepare = prepare
        self._environment = dict(environment or {})
        self._child: tuple[BaseProcess, Connection] | None = None
        self._closed = False
        self._call_lock = threading.Lock()
        self._child_lock = threading.Lock()

    def call(
        self,
        task: Callable[..., Any],
        *args: Any,
        progress: ProgressCallback | None = None,
        stop: Callable[[], bool] = lambda: False,
        timeout: float = float("inf"),
    ) -> Any:
        """Return `task(*args)`, computed in the process. An InputError is raised as itself.

        With `progress`, the task is given a callback of that name, which forwards to it. Once
        `stop()` is true, that callback raises TaskStopped in the task.
        """
        with self._call_lock:
            process, pipe = self._start()
            try:
                pipe.send((task, args, progress is not None))
                return self._await_answer(pipe, progress, stop, timeout)
            except (EOFError, OSError):
                process.join(GRACE_SECONDS)
                self._kill()
                if self._closed:
                    raise TaskStopped from None
                raise TaskFailed(_describe_exit(process.exitcode)) from None
            except (InputError, TaskFailed, TaskStopped):
                raise
            except Exception:  # from a callback, with the task still under way
                self._kill()
                raise

    def close(self) -> None:
        """End the process for good. A call under way raises TaskStopped."""
        self._closed = True
        self._kill()

    def _await_answer(
        self, pipe: Connection, progress: ProgressCallback | None, stop: Callable, timeout: float
    ) -> Any:
        deadline = time.monotonic() + timeout
        stopping = False
        while time.monotonic() < deadline:
            if not stopping and stop():
                pipe.send(None)
                stopping, deadline = True, time.monotonic() + GRACE_SECONDS
            if not pipe.poll(PIPE_POLL_SECONDS):
                continue
            kind, value = pipe.recv()
            if kind == "return":
                return value
            if kind == "raise":
                raise value
            if progress:
                progress(*value)
        self._kill()
        if stopping:
            raise TaskStopped
        raise TaskFailed(f"There was no answer within {timeout:g} seconds.")

    def _start(self) -> tuple[BaseProcess, Connection]:
        with self._child_lock:
            if self._closed:
                raise TaskStopped
            if self._child is None or not self._child[0].is_alive():
                context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
                pipe, child_pipe = context.Pipe()
                args = child_pipe, self._prepare, self._environment
                process = context.Process(target=_main, args=args)
                process.start()
                child_pipe.close()
                self._child = process, pipe
            return self._child

    def _kill(self) -> None:
        with self._child_lock:
            if self._child:
                self._child[0].kill()
                self._child[0].join()
            self._child = None


def _describe_exit(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"The worker process exited with status {exit_code}."
    return f"The worker process was ended by signal {-exit_code}: it crashed or ran out of memory."


def _main(pipe: Connection, prepare: Callable[[], None], environment: Mapping[str, str]) -> None:
    """The main loop of the child process."""
    os.environ.update(environment)
    # These signals reach the whole process group. Dying of one would fail a job that should resume.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    prepare()
    try:
        while True:
            if request := pipe.recv():  # None is a request to stop that came too late
                pipe.send(_run_task(pipe, *request))
    except (EOFError, OSError):
        os._exit(0)


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _run_task(
    pipe: Connection, task: Callable[..., Any], args: tuple, reports_progress: bool
) -> tuple[str, Any]:
    lock = threading.Lock()

    def progress(done: int, total: int) -> None:
        with lock:
            if pipe.poll():  # the only message during a task is the request to stop
                raise TaskStopped
            pipe.send(("progress", (int(done), int(total))))

    try:
        return "return", task(*args, progress=progress) if reports_progress else task(*args)
    except TaskStopped:
        return "raise", TaskStopped()
    except InputError as error:
        return "raise", InputError(str(error))
    except Exception as error:
        traceback.print_exc()
        return "raise", TaskFailed(f"{type(error).__name__}: {error}")
