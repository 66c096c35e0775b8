"""Finding the files of NVIDIA's CUDA toolkit, in its wheels or where it is installed."""

import os
from importlib.util import find_spec
from pathlib import Path

from sweeps.errors import InputError

LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"  # the C library's mathematics, for a GPU
PTXAS = "bin/ptxas"  # the assembler, which makes a card's machine code from PTX


def find(file: str) -> Path:
    """The path of one of these files."""
    named = (os.environ.get(name) for name in ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH"))
    wheels = getattr(find_spec("nvidia"), "submodule_search_locations", None) or ()
    in_wheels = (Path(folder, name) for name in ("cu13", "cuda_nvcc") for folder in wheels)
    for root in [*in_wheels, *(Path(name) for name in named if name), Path("/usr/local/cuda")]:
        if (path := root / file).is_file():
            return path
    raise InputError(
        f"CUDA's {Path(file).name} is not installed. It comes with the extras cuda, cuda13 and "
        "ptx. Run: pip install nvidia-cuda-nvcc-cu12. Or set CUDA_ROOT to the toolkit's folder."
    )
