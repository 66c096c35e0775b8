"""The initial values of the states, and the histories of those that are delayed."""

import math
import re

from sweeps.formats.xpp.grammar import NUMBER_PATTERN, parse, subtrees
from sweeps.formats.xpp.messages import quoted
from sweeps.formats.xpp.statements import StartStatement, Statements, is_number, leading_number
from sweeps.formats.xpp.terms import TIME_TERM, Term, apply, named, number
from sweeps.formats.xpp.translator import Translator

_BEGINS_WITH_NUMBER = re.compile(rf"-[\d.]|{NUMBER_PATTERN}(?:$|[-+*/^,)|&<>=])")


class InitialValues:
    """`init x=1` sets a value, `x(0)=...` a history too, and `x[1..3](0)=...` overrides both."""

    def __init__(self, file: Statements, translator: Translator) -> None:
        self._translator, self._log = translator, translator.log
        self._states = file.of_kind("state")
        self.plain = dict.fromkeys(self._states, 0.0)  # the values before arrays override any
        self._pasts: dict[str, StartStatement] = {}
        self._arrays: dict[str, StartStatement] = {}
        for start in file.starts:
            key = translator.key(start.name)
            if key not in self._states:
                message = f"{quoted(start.name)} is given an initial value, but has no equation."
                fix = "Check its spelling, or set a parameter with par."
                raise self._log.error(start.line, f"{message} {fix}")
            if start.kind == "init":
                self.plain[key] = leading_number(start.text)
            elif start.kind == "scalar":
                self.plain[key], self._pasts[key] = self._scalar(start), start
            else:
                self._arrays[key] = start

    def values(self) -> dict[str, Term]:
        plain = {key: number(value) for key, value in self.plain.items()}
        arrays = {key: self._formula(start, plain) for key, start in self._arrays.items()}
        return {self._translator.names[key]: term for key, term in (plain | arrays).items()}

    def history(self) -> dict[str, Term]:
        """The histories of the delayed states, where they differ from the initial values."""
        history = {}
        for key in [key for key in self._states if key in self._translator.delayed]:
            name, start = self._translator.names[key], self._pasts.get(key)
            term = self._formula(start, {}) if start else number(0)
            if term.constant == self.plain[key] and key not in self._arrays:
                continue
            # The history also decides the value at t = 0, where xppaut jumps to the initial value.
            history[name] = apply("if", apply("lt", TIME_TERM, number(0)), term, named(name))
            if start is None:
                message = f'the past of "{name}" is 0, as in xppaut, although it starts elsewhere.'
                fix = f"For a constant past, write {name}(0)=... in place of init."
                self._log.warn("history", self._states[key].line, f"{message} {fix}")
        return history

    def _scalar(self, start: StartStatement) -> float:
        """The value of `x(0)=text`. xppaut reads only a leading number, and no formula."""
        text = "".join(start.text.split())
        value = leading_number(text) if _BEGINS_WITH_NUMBER.match(text) else 0.0
        if not math.isfinite(value):
            raise self._log.error(start.line, f"{quoted(text)} is too large a number.")
        if not is_number(_without_comment(start)) or float(_without_comment(start)) != value:
            self._log.warn(
                "start",
                start.line,
                f"{start.name} starts at {value:g}, which is all that xppaut makes of "
                f"{quoted(start.text)}. Write a plain number, or add the line "
                f"global 0 t {{{start.name}=formula}}.",
            )
        return value

    def _formula(self, start: StartStatement, overrides: dict[str, Term]) -> Term:
        tree = parse(_without_comment(start), "formula", start.line, self._log)
        return self._translator.statement(subtrees(tree)[0], start.line, overrides)


def _without_comment(start: StartStatement) -> str:
    return start.text.partition("#")[0].strip().rstrip(",;")
