import os
import time

import pytest

from sweeps.service import worker as module
from sweeps.service.worker import TaskFailed, TaskStopped, Worker


@pytest.fixture
def worker():
    worker = Worker(os.getcwd, {"GREETING": "hello"})
    yield worker
    worker.close()


def test_an_exception_fails_the_task_and_keeps_the_process(worker):
    pid = worker.call(os.getpid)
    with pytest.raises(TaskFailed, match="ZeroDivisionError"):
        worker.call(divmod, 1, 0)
    assert worker.call(os.getpid) == pid != os.getpid()
    assert worker.call(os.getenv, "GREETING") == "hello"


def test_a_crash_fails_one_task(worker):
    with pytest.raises(TaskFailed, match="signal 9"):
        worker.call(os.kill, worker.call(os.getpid), 9)
    assert worker.call(abs, -1) == 1


def test_a_task_that_will_not_stop_is_killed(worker, monkeypatch):
    monkeypatch.setattr(module, "GRACE_SECONDS", 0.1)
    with pytest.raises(TaskStopped):
        worker.call(time.sleep, 600, stop=lambda: True)
    with pytest.raises(TaskFailed, match="no answer within 0.1 seconds"):
        worker.call(time.sleep, 600, timeout=0.1)
    assert worker.call(abs, -1) == 1
