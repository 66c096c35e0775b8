"""The `serve` command."""

import os
from importlib.util import find_spec
from pathlib import Path

import typer

from sweeps.cli import options
from sweeps.cli.console import stderr
from sweeps.cli.options import DeviceChoice, option, parse_assignments
from sweeps.errors import InputError
from sweeps.service.access import TOKEN_VARIABLE, Access
from sweeps.service.limits import Limits

_DEFAULT_LIMITS = ", ".join(f"{name}={value}" for name, value in vars(Limits()).items())


def serve(
    port: int = typer.Option(
        8000, metavar="N", min=0, max=65535, help="The port. 0 takes any free one."
    ),
    root: Path = typer.Option(
        Path("results"), metavar="DIR", help="Holds the queue and the results to show."
    ),
    host: str = typer.Option(
        "127.0.0.1",
        metavar="ADDRESS",
        help=f"Where to listen. Any but loopback needs ${TOKEN_VARIABLE}.",
    ),
    models: list[Path] | None = option(
        "FILE", "Also offer the models of this Python or model file. Repeatable."
    ),
    limit: list[str] | None = option(
        "NAME=VALUE", f"Change a limit. Repeatable. Defaults: {_DEFAULT_LIMITS}"
    ),
    device: DeviceChoice = options.DEVICE,
) -> None:
    """Run the job service and the explorer page, until Ctrl-C."""
    access = Access(host, os.environ.get(TOKEN_VARIABLE) or None)
    limits = Limits.from_options(parse_assignments(limit, "--limit"))
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise InputError("serve needs FastAPI and uvicorn: pip install fastapi uvicorn")
    if device is DeviceChoice.CPU:
        # The workers inherit this. They load a model before they are told the device.
        os.environ["JAX_PLATFORMS"] = "cpu"
    from sweeps.service import app
    from sweeps.service.registry import Registry
    from sweeps.service.service import Service

    registry = Registry(models or ())
    with (
        app.listen(access, port) as listener,
        Service(root, registry, limits, device.value) as service,
    ):
        address = f"[{host}]" if ":" in host else host
        stderr.print(f"Serving {root} at http://{address}:{listener.getsockname()[1]}")
        app.serve(service, access, listener)
