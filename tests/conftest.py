import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """One cache for all of a run's processes, apart from the user's. SWEEPS_TEST_CACHE keeps it."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = os.environ.get("SWEEPS_TEST_CACHE", str(shared / "cache"))
    from sweeps.backend import disk_cache
    from sweeps.sweep import compile_cache

    compile_cache.enable()
    disk_cache.folder = None  # a test that patches a constant needs its stages traced afresh
