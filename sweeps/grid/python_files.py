"""Run a user's Python file, and report its errors by line."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType

from sweeps.errors import InputError
from sweeps.formats.text import decode, read_bytes
from sweeps.model import Model
from sweeps.model.fingerprint import is_library


def run_python_file(path: Path) -> tuple[dict[str, Model], dict[str, str]]:
    """Run a file as a module that cannot be imported, so that its models pickle by value.

    Returns its models by name, and by path the text of it and of the neighbours that it imported.
    """
    full = path.resolve()
    sources = {str(full): decode(read_bytes(path, "model file"))}
    module = ModuleType("sweeps_model_" + hashlib.sha256(bytes(full)).hexdigest()[:12])
    module.__file__ = str(full)
    try:
        code = compile(sources[str(full)], str(full), "exec", dont_inherit=True)
        with _local_imports(module, full.parent, sources), redirect_stdout(sys.stderr):
            exec(code, vars(module))
    except SyntaxError as error:
        where = path if error.filename in (None, str(full)) else error.filename
        line = f": `{error.text.strip()}`" if error.text else ""
        raise InputError(f"{where}, line {error.lineno or 1}: {error.msg}{line}") from None
    except (Exception, SystemExit) as error:
        place = locate_error(error, sources) or path
        raise InputError(f"{place}: {describe_error(error)}") from error
    models = {name: value for name, value in vars(module).items() if isinstance(value, Model)}
    return models, sources


@contextmanager
def _local_imports(module: ModuleType, folder: Path, sources: dict[str, str]) -> Iterator[None]:
    """Let the module import the files beside it, and afterwards add their text to `sources`.

    Those modules, and any other of the user's that it was the first to import, are then removed
    from `sys.modules`, so that the next run reads them again.
    """
    before, no_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # cached bytecode can miss an edit made within a second
    sys.modules[module.__name__] = module
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = no_bytecode
        sys.path.remove(str(folder))
        sys.path[:] = dict.fromkeys(sys.path)  # the file may add a folder each time it is run
        del sys.modules[module.__name__]
        for name in sorted(sys.modules.keys() - before):
            top = name.partition(".")[0]
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            beside = file == folder / f"{top}.py" or file.is_relative_to(folder / top)
            if beside and top not in before and file.suffix == ".py":
                sources[str(file)] = decode(file.read_bytes())
                del sys.modules[name]
        for top in {name.partition(".")[0] for name in sys.modules.keys() - before} - before:
            package = [name for name in list(sys.modules) if name.partition(".")[0] == top]
            if all(_is_users_source(name) for name in package):
                for name in package:
                    del sys.modules[name]


def _is_users_source(name: str) -> bool:
    """Whether a module is plain Python that was not installed, and so is safe to run again."""
    spec = getattr(sys.modules[name], "__dict__", {}).get("__spec__")
    if spec is None or name == "jax":
        return False
    if spec.origin is None:  # a folder without an __init__.py
        return not any(map(is_library, spec.submodule_search_locations or ["<frozen"]))
    file = Path(spec.origin)
    if file.suffix != ".py" or is_library(spec.origin):
        return False
    depth = name.count(".") + (file.stem == "__init__")
    return not any(file.parents[min(depth, len(file.parents) - 1)].glob("*.dist-info"))


def locate_error(error: BaseException, files: Collection[str]) -> str | None:
    """The file, line number and text at which `error` last passed through one of `files`."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
    if not frames:
        return None
    frame, path = frames[-1], Path(frames[-1].filename)
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    return f"{path}, line {frame.lineno}" + (f" (`{frame.line[:100]}`)" if frame.line else "")


def describe_error(error: BaseException) -> str:
    """An exception as one line of a message."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, SystemExit):
        return 'it exits. Put script code under `if __name__ == "__main__":`.'
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
