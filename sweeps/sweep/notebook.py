"""The progress of a sweep, as a bar under a notebook's cell."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta

_UPDATE_SECONDS = 0.25


def notebook_progress() -> Callable[[int, int], None]:
    """A `progress(done, total)` that shows a bar in a Jupyter kernel, and nothing elsewhere."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return lambda done, total: None
    from IPython.display import DisplayHandle

    handle, began, shown = DisplayHandle(), time.monotonic(), None

    def progress(done: int, total: int) -> None:
        nonlocal shown
        now = time.monotonic()
        if shown is not None and now < shown + _UPDATE_SECONDS and done < total:
            return
        text = f"{done:,} of {total:,} cells, {timedelta(seconds=round(now - began))}"
        text += " (compiling)" * (not done)
        bar = f'<progress value="{done}" max="{total}"></progress> {text}'
        # Plain HTML needs no widget extension, and stays in a saved notebook.
        send = handle.display if shown is None else handle.update
        send({"text/html": bar, "text/plain": text}, raw=True)
        shown = now

    return progress
