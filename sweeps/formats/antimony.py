"""Antimony, which its own library translates into SBML.

That library keeps global state, can open files, and can crash or fill the memory on a small text.
So it runs in a process of its own, with limits, and never sees the word that makes it import.
"""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import libsbml

from sweeps.formats import limits
from sweeps.formats.description import Description, refusal
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.network import describe

_ASIDE = re.compile(r'```.*?(?:```|\Z)|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', re.DOTALL)
_IMPORT = re.compile(r"(i)(mport)", re.IGNORECASE)
_MASK = "_0_mask_0_"
_TYPESET = str.maketrans({"\xa0": " ", "−": "-", "–": "-", "\u200b": "", "\ufeff": ""})
_FAULT = 3  # the exit code with which `antimony_process` reports one in the text


def read(text: str, place: str) -> Description:
    library = find_spec("antimony")
    if library is None or library.origin is None:
        raise ModuleNotFoundError(name="antimony")
    text = re.sub('[“„]([^"\n“”]*)[”“]', r'"\1"', text.translate(_TYPESET)) + "\n"
    code = _ASIDE.sub(lambda aside: '""' * (aside[0][0] == '"') + "\n" * aside[0].count("\n"), text)
    _screen(code, place)
    sbml = _translated(text, place, Path(library.origin).parents[1])
    return describe(Document(sbml, place, _Lines(code)))


def _screen(code: str, place: str) -> None:
    depth = 0
    for number, line in enumerate(code.split("\n"), 1):
        if re.search(r'\bimport\s*"', line, re.IGNORECASE):
            message = "import is not supported: a model file may not open another."
            raise refusal(place, number, f"{message} Paste that file's text in its place.")
        for bracket in re.findall(r"[()]", line):
            depth = max(depth + (1 if bracket == "(" else -1), 0)
            if depth > limits.MOST_NESTING:
                message = f"brackets nest more than {limits.MOST_NESTING} deep, which is the limit."
                raise refusal(place, number, message)


def _translated(text: str, place: str, packages: Path) -> str:
    script = Path(__file__).with_name("antimony_process.py")
    allowed = map(str, (limits.MOST_MEMORY, limits.MOST_SECONDS))
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", script, packages, *allowed],
            input=_IMPORT.sub(rf"\1{_MASK}\2", text).encode(),
            capture_output=True,
            timeout=6 * limits.MOST_SECONDS,  # on the clock, where the time of a CPU has no limit
        )
    except subprocess.TimeoutExpired:
        done = None
    answer = done.stdout.decode(errors="replace").replace(_MASK, "") if done else ""
    if done and done.returncode == _FAULT:
        where = re.match(r"\s*Error in model string, line (\d+):", answer)
        message = " ".join(answer[where.end() if where else 0 :].split())[:400]
        line = min(int(where[1]), text.rstrip().count("\n") + 1) if where else 0
        raise refusal(place, line, f"Antimony cannot read it: {message}")
    if not done or done.returncode or len(answer) > limits.MOST_BYTES:
        raise refusal(
            place,
            0,
            f"Antimony could not write it out within {limits.MOST_SECONDS} seconds and "
            f"{limits.MOST_MEMORY // 2**30} GiB. Use shorter formulas, or fewer modules.",
        )
    return answer


class _Lines:
    """Where each element of the translation stands in the text, or 0 if that cannot be told."""

    def __init__(self, code: str) -> None:
        self.first: dict[str, int] = {}  # of each name, alone and with the sign that defines it
        unnamed: dict[str, list[int]] = {"_J": [], "_E": []}
        for number, line in enumerate(code.split("\n"), 1):
            for statement in line.split(";"):
                for word, sign in re.findall(r"(\w+)\s*(:=|'|:|=(?![=>])|)", statement):
                    self.first.setdefault(word, number)
                    self.first.setdefault(word + sign, number)
                if re.match(r"\s*at\b", statement):
                    unnamed["_E"].append(number)
                elif re.match(r"[^:]*[-=]>", statement):
                    unnamed["_J"].append(number)
        for prefix, numbers in unnamed.items():
            self.first |= {f"{prefix}{i}": number for i, number in enumerate(numbers)}

    def __call__(self, element: libsbml.SBase) -> int:
        if isinstance(element, libsbml.AlgebraicRule):
            return self.first.get("0=", 0)
        while isinstance(element, libsbml.EventAssignment) or not element.getId():
            if (element := element.getParentSBMLObject()) is None:
                return 0
        sign = "="
        if isinstance(element, libsbml.Rule):
            sign = "'" if element.isRate() else ":="
        elif isinstance(element, libsbml.Event | libsbml.Reaction):
            sign = ":"
        words = element.getId().split("_")  # a submodule's names have its own as a prefix
        names = ("_".join(words[i:]) for i in range(min(len(words), 8)))
        return next((self.first[x] for n in names for x in (n + sign, n) if x in self.first), 0)
