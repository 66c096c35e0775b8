"""The reader of Antimony, which the `antimony` library translates into SBML.

That library keeps global state, can open files, and can crash or fill the memory on a small text.
So it runs in a child process with resource limits, and the word "import" is masked from it.
"""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import libsbml

from sweeps.formats import limits
from sweeps.formats.description import Description
from sweeps.formats.errors import file_error
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.network import Network

_STRING_OR_COMMENT = re.compile(
    r'```.*?(?:```|\Z)|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', re.DOTALL
)
_IMPORT = re.compile(r"(i)(mport)", re.IGNORECASE)
_IMPORT_MASK = "_0_mask_0_"  # put inside that word, and removed from the library's output
_PLAIN_SIGNS = str.maketrans({"\xa0": " ", "−": "-", "–": "-", "\u200b": "", "\ufeff": ""})
_EXIT_INVALID = 3  # the exit code with which `antimony_process` reports an error in the text


def read(text: str, place: str) -> Description:
    library = find_spec("antimony")
    if library is None or library.origin is None:
        raise ModuleNotFoundError(name="antimony")
    text = re.sub('[“„]([^"\n“”]*)[”“]', r'"\1"', text.translate(_PLAIN_SIGNS)) + "\n"
    code = _STRING_OR_COMMENT.sub(_emptied, text)
    _check_imports_and_nesting(code, place)
    sbml = _to_sbml(text, place, Path(library.origin).parents[1])
    return Network(Document(sbml, place, _LineFinder(code))).describe()


def _emptied(match: re.Match[str]) -> str:
    """An empty string or comment, with the same number of lines."""
    return ('""' if match[0].startswith('"') else "") + "\n" * match[0].count("\n")


def _check_imports_and_nesting(code: str, place: str) -> None:
    depth = 0
    for number, line in enumerate(code.split("\n"), 1):
        if re.search(r'\bimport\s*"', line, re.IGNORECASE):
            message = "import is not supported: a model file may not open another."
            raise file_error(place, number, f"{message} Paste that file's text in its place.")
        for bracket in re.findall(r"[()]", line):
            depth = max(depth + (1 if bracket == "(" else -1), 0)
            if depth > limits.MAX_NESTING:
                message = f"brackets nest more than {limits.MAX_NESTING} deep, which is the limit."
                raise file_error(place, number, message)


def _to_sbml(text: str, place: str, packages: Path) -> str:
    script = Path(__file__).with_name("antimony_process.py")
    resources = map(str, (limits.ANTIMONY_MEMORY, limits.ANTIMONY_SECONDS))
    try:
        child = subprocess.run(
            [sys.executable, "-I", "-S", script, packages, *resources],
            input=_IMPORT.sub(rf"\1{_IMPORT_MASK}\2", text).encode(),
            capture_output=True,
            timeout=6 * limits.ANTIMONY_SECONDS,  # for systems that cannot limit CPU time
        )
    except subprocess.TimeoutExpired:
        child = None
    output = child.stdout.decode(errors="replace").replace(_IMPORT_MASK, "") if child else ""
    if child and child.returncode == _EXIT_INVALID:
        location = re.match(r"\s*Error in model string, line (\d+):", output)
        message = " ".join(output[location.end() if location else 0 :].split())[:400]
        line = min(int(location[1]), text.rstrip().count("\n") + 1) if location else 0
        raise file_error(place, line, f"Antimony cannot read it: {message}")
    if not child or child.returncode or len(output) > limits.MAX_FILE_BYTES:
        allowed = f"{limits.ANTIMONY_SECONDS} seconds and {limits.ANTIMONY_MEMORY // 2**30} GiB"
        fix = "Use shorter formulas, or fewer modules."
        raise file_error(place, 0, f"Antimony could not write it out within {allowed}. {fix}")
    return output


class _LineFinder:
    """Finds the line of Antimony that an SBML element came from, or 0 if that cannot be told."""

    def __init__(self, code: str) -> None:
        self.first_line: dict[str, int] = {}  # of each name, alone and with its defining operator
        unnamed: dict[str, list[int]] = {"_J": [], "_E": []}  # Antimony's ids of reactions, events
        for number, line in enumerate(code.split("\n"), 1):
            for statement in line.split(";"):
                for word, sign in re.findall(r"(\w+)\s*(:=|'|:|=(?![=>])|)", statement):
                    self.first_line.setdefault(word, number)
                    self.first_line.setdefault(word + sign, number)
                if re.match(r"\s*at\b", statement):
                    unnamed["_E"].append(number)
                elif re.match(r"[^:]*[-=]>", statement):
                    unnamed["_J"].append(number)
        for prefix, numbers in unnamed.items():
            self.first_line |= {f"{prefix}{i}": number for i, number in enumerate(numbers)}

    def __call__(self, element: libsbml.SBase) -> int:
        if isinstance(element, libsbml.AlgebraicRule):
            return self.first_line.get("0=", 0)
        while isinstance(element, libsbml.EventAssignment) or not element.getId():
            if (element := element.getParentSBMLObject()) is None:
                return 0
        sign = "="
        if isinstance(element, libsbml.Rule):
            sign = "'" if element.isRate() else ":="
        elif isinstance(element, libsbml.Event | libsbml.Reaction):
            sign = ":"
        words = element.getId().split("_")  # a submodule's name is a prefix of the names in it
        names = ("_".join(words[i:]) for i in range(min(len(words), 8)))
        keys = (key for name in names for key in (name + sign, name))
        return next((self.first_line[key] for key in keys if key in self.first_line), 0)
