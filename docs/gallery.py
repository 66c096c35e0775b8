"""Draw the regime map of every example grid: python docs/gallery.py FOLDER [NAME ...]"""

import sys
from pathlib import Path

import sweeps
from sweeps.cli.common import progress_bar
from sweeps.grid.catalog import example_grids


def main(folder: str, *names: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    examples = example_grids()
    for name in names or examples:
        with progress_bar(name) as progress:
            result = sweeps.run(examples[name], progress=progress)
        sweeps.plot(result, Path(folder, f"{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
