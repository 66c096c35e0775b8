"""What an SBML file means, against solutions in closed form; and what is refused."""

import math
import re
import sys

import jax
import numpy as np
import pytest

from sweeps import InputError, read_model, simulate
from sweeps.formats import from_bytes, limits
from sweeps.grid import read_grid
from sweeps.model.definition import derivatives
from tests.formats.reference import trajectory
from tests.formats.writing import model_of, read, sbml

DECAY = {"species": {"S": 2}, "params": {"k": 0.5}, "reactions": [("S", "", "c * k * S")]}


def at(time, model):
    states = trajectory(read_grid({"model": model}), np.array([0.0, time]))[-1]
    return dict(zip(model.states, states, strict=True))


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_amounts_are_conserved_across_compartments(level):
    species = {
        "A": {"InitialAmount": 6},
        "B": {"InitialConcentration": 1, "Compartment": "d"},
        "N": {"InitialConcentration": 1, "HasOnlySubstanceUnits": True},
    }
    text = sbml(
        species=species, sizes={"c": 2, "d": 4}, reactions=[("A", "B N N", "c * A")], level=level
    )
    model = read(
        text.replace('reversible="false"', 'reversible="false" fast="false"')
        if level == (3, 1)
        else text
    )
    moved = 6 * (1 - math.exp(-1))
    assert model.states == {"A": 3, "B": 1, "N": 2} and not model.signed
    assert at(1, model) == pytest.approx({"A": 3 / math.e, "B": 1 + moved / 4, "N": 2 + 2 * moved})


def test_a_local_parameter_hides_a_global_one():
    local = '<listOfLocalParameters><localParameter id="k" value="3"/></listOfLocalParameters>'
    model = read(sbml(**DECAY).replace("</kineticLaw>", local + "</kineticLaw>"))
    assert model.params == {"k": 0.5, "r1_k": 3, "c": 1}
    assert at(1, model)["S"] == pytest.approx(2 * math.exp(-3))


@pytest.mark.parametrize(
    "growth",
    [
        {"rates": {"c": "1"}},
        {"rules": {"c": "1 + time"}},
        {"params": {"x": 1}, "rates": {"x": "1 / (2 * x)"}, "rules": {"c": "x^2"}},
        {"events": [("time >= 1", {"c": "4"})]},
    ],
)
def test_a_growing_compartment_dilutes(growth):
    species = {"S": 8, "B": {"InitialConcentration": 4, "BoundaryCondition": True}}
    found = at(3, model_of(species=species, **growth))
    assert (found["S"], found["B"]) == pytest.approx((2, 1))


FORMULAS = {
    "log(2, x + 6) + log10(50 * x) + ln(exponentiale)": 6,
    "root(3, 4 * x) + sqrt(8 * x) + x^-2": 6.25,
    "rem(-7, x + 1) + quotient(-7, x) + (-7 % (x + 2))": -7,
    "factorial(x + 3) + ceil(x / 3) + floor(-x / 3)": 120,
    "piecewise(1, x < 1, 2, 1 < x < 3, 3) + (x == 2) + xor(x > 1, x > 0)": 3,
    "sec(x) * cos(x) + arccoth(x) + arccosh(x)": 1 + math.atanh(0.5) + math.acosh(2),
    "max(x, 1, 5) - min(x, 3) + implies(x > 3, false) - !(x >= 2)": 4,
    "rateOf(x) * avogadro / 6.02214179e23": -2,
}


def test_formulas_have_their_values_in_numpy_and_in_jax():
    names = [f"y{i}" for i in range(len(FORMULAS))]
    rates = dict(zip(names, FORMULAS, strict=True)) | {"x": "-x"}
    model = model_of(params=dict.fromkeys(names, 0) | {"x": 2}, rates=rates)

    def rates_at(u):
        return derivatives(model, 0.0, u, [])[:-1]

    for function in (rates_at, jax.jit(rates_at)):
        found = function(np.array(list(model.states.values())))
        assert np.array(found) == pytest.approx(list(FORMULAS.values()), rel=1e-13)


def test_the_traced_code_is_lean():
    model = model_of(
        species={"A": 1, "B": 1},
        params={"h": None, "unused": None},
        rules={"h": "A^4 / (1 + A^4)", "unused": "sin(A)"},
        reactions=[("A", "B", "c * h")],
    )
    traced = str(jax.make_jaxpr(lambda u, p: derivatives(model, 0.0, u, p))([1.0, 1.0], [1.0]))
    assert re.findall(r"\b(integer_pow|pow|div|mul|sin)\b", traced) == ["integer_pow", "div"]


def test_a_delay_shifts_states_and_time():
    model = model_of(
        params={"x": 1, "tau": 2}, rates={"x": "delay(x * sin(time), tau) + delay(x, 3)"}
    )
    assert model.delays == ("tau", "delay_1") and model.params == {"tau": 2, "delay_1": 3}
    assert derivatives(model, 5.0, [1], [2, 3], [[7], [11]]) == pytest.approx(
        [7 * math.sin(3) + 11]
    )


COUNT = {"n": "n + 1"}
TRIGGERS = [
    ("time >= T", {}, 1),
    ("2 * time - 1 > T", {}, 1),
    ("time == T", {}, 1),
    ("time < T", {}, 0),
    ("time < T", {"InitialValue": False}, 1),
    ("time >= 0", {}, 0),
    ("time > 0", {}, 1),
    ("time >= 0", {"InitialValue": False}, 1),
    ("time > -T", {}, 0),
    ("time >= T && time <= T", {}, 1),
    ("time >= T || time > 3", {}, 1),
    ("(time > 1 && time < 1.001) || time >= T", {}, 2),
    ("time % T < 0.001", {}, 3),
    ("time % T < 0.001", {"InitialValue": False}, 4),
    ("time % T > 0", {}, 4),
    ("time % T <= 0", {}, 3),
    ("time % T < 5", {}, 0),
    ("time % 0.7 == 0", {}, 14),
    ("time - T * floor(time / T) >= 0.5", {}, 4),
    ("time >= 6 && time % T < 1", {}, 2),
    ("time == T && x > 1", {}, 1),
    ("time == T && x > 5", {}, 0),
    ("time > T && time < T + 0.001 && x > 1", {}, 1),
    ("time > T && sin(x) < 0", {}, 2),
    ("time > 4 && sin(x) < 0", {}, 2),
    ("time > 4 || sin(x) < 0", {}, 1),
    ("(time > T && x > 1) || x > 20", {}, 1),
    ("x > 0", {}, 1),
    ("x >= 0", {}, 0),
    ("x >= 0", {"InitialValue": False}, 1),
    ("x < 4 || x > 5", {}, 1),
    ("sin(x) < 0 && n == 0", {}, 1),
    ("sin(x) < 0", {}, 2),
    ("time >= T * n + 0.5", {}, 4),
]


@pytest.mark.parametrize(("trigger", "options", "count"), TRIGGERS)
def test_an_event_fires_when_its_trigger_turns_true(trigger, options, count):
    model = model_of(
        params={"x": 0, "n": 0, "T": 3}, rates={"x": "1"}, events=[(trigger, COUNT, options)]
    )
    assert at(10, model)["n"] == count


@pytest.mark.slow
def test_the_engine_fires_them_alike():
    own = [case for case in TRIGGERS if re.search(r"0\.001|sin|x > 0|x > 20", case[0])]
    names = [f"n{i}" for i in range(len(own))]
    events = [
        (re.sub(r"\bn\b", name, trigger), {name: f"{name} + 1"}, options)
        for name, (trigger, options, _) in zip(names, own, strict=True)
    ]
    params = dict.fromkeys([*names, "x", "y"], 0) | {"T": 3}
    model = model_of(params=params, rates={"x": "1", "y": "time > T"}, events=events)
    end = simulate({"model": model}, until=10).trajectory[-1]
    assert end.values == pytest.approx([*(count for *_, count in own), 10, 7])


@pytest.mark.parametrize(
    ("first", "second", "options", "wanted"),
    [
        ("x > 1", "x > 1", {}, (2, 1)),
        ("time >= 1", "time >= T", {}, (2, 1)),
        ("time >= 1", "time >= T", {"UseValuesFromTriggerTime": False}, (2, 2)),
        ("x > 1", "x > 1", {"UseValuesFromTriggerTime": False, "Priority": "1"}, (2, 1)),
        ("x > a", "x > a", {"Persistent": False}, (2, 2)),
    ],
)
def test_simultaneous_events(first, second, options, wanted):
    events = [(first, {"a": "b"}), (second, {"b": "a"}, options)]
    found = at(
        1.5, model_of(params={"x": 0, "a": 1, "b": 2, "T": 1}, rates={"x": "1"}, events=events)
    )
    assert (found["a"], found["b"]) == wanted


def test_names_and_units_become_labels():
    units = "".join(
        f'<unitDefinition id="{name}"><listOfUnits><unit kind="{kind}" {size}/></listOfUnits>'
        "</unitDefinition>"
        for name, kind, size in (
            ("time", "second", 'multiplier="3600"'),
            ("substance", "mole", 'scale="-6"'),
            ("volume", "litre", ""),
        )
    )
    text = sbml(
        **DECAY | {"species": {"S": {"InitialConcentration": 1, "Name": "cyclin"}}}, level=(2, 4)
    )
    model = read(
        text.replace("<model>", f"<model><listOfUnitDefinitions>{units}</listOfUnitDefinitions>")
    )
    assert model.labels == {"t": "h", "S": "cyclin, µmol/L", "c": "L"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_other_encodings_and_line_ends_read_alike(encoding, newline):
    text = "\n" + sbml(**DECAY).replace('id="S"', 'id="S" name="µ"')
    model = from_bytes(text.replace("\n", newline).encode(encoding), "cell.XML")
    assert model.labels == {"S": "µ"} and model.function.digest == read(text).function.digest


def test_what_is_missing_is_assumed_with_a_warning():
    with pytest.warns(UserWarning, match=r'cell.xml, line \d+: "S" has no initial value'):
        assert model_of(**DECAY | {"species": {"S": {}}}).states == {"S": 0}


def with_law(mathml):
    return re.sub(r"(?s)(<math[^>]*>).*</math>", rf"\1{mathml}</math>", sbml(**DECAY))


def with_package(name, content):
    space = f'xmlns:{name}="http://www.sbml.org/sbml/level3/version1/{name}/version1"'
    text = sbml(**DECAY).replace("<sbml ", f'<sbml {space} {name}:required="true" ')
    return text.replace("</sbml>", f"{content}</sbml>")


X = {"params": {"x": 1, "y": None}}
REFUSED = {
    "algebraic rules": (
        re.sub('assignmentRule( variable="y")?', "algebraicRule", sbml(**X, rules={"y": "x"})),
        "<algebraicRule",
    ),
    "fast reaction": (
        sbml(**DECAY, level=(2, 4)).replace("<reaction ", '<reaction fast="true" '),
        "<reaction ",
    ),
    "has a delay": (sbml(**X, events=[("x > 1", {"x": "0"}, {"Delay": "2"})]), "<event "),
    "priority that is a formula": (
        sbml(**X, events=[("x > 1", {"x": "0"}, {"Priority": "x"})]),
        "<event ",
    ),
    "a delay that changes": (sbml(**X, rates={"x": "delay(x, x)"}), "<rateRule"),
    "a delay in an event": (sbml(**X, events=[("delay(x, 1) > 1", {"x": "0"})]), "<trigger"),
    "equality at times": (sbml(**X, events=[("time^2 == 2", {"x": "0"})]), "<event "),
    "it may jump": (sbml(**DECAY, rules={"c": "floor(time + 1)"}), "<assignmentRule"),
    '"y" has no value': (sbml(**X, rates={"x": "y"}), 'id="y"'),
    '"xx" is not defined. Did you mean "x"': (sbml(**X, rates={"x": "xx"}), "<rateRule"),
    'no function "f"': (sbml(**X, rates={"x": "f(x)"}), "<rateRule"),
    "defined by each other: y -> y": (
        sbml(**X, rates={"x": "y"}, rules={"y": "y + 1"}),
        "<assignmentRule",
    ),
    "by this rule and by a reaction": (sbml(**DECAY, rates={"S": "1"}), "<rateRule"),
    "DOCTYPE": (
        sbml(**DECAY).replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.xml">]>\n<sbml '),
        "DOCTYPE",
    ),
    'package "comp"': (with_package("comp", "<comp:listOfExternalModelDefinitions/>"), "<comp:"),
    "not valid SBML": (sbml(**DECAY).replace('value="0.5"', 'value="0,5"'), "0,5"),
    "not well-formed": (sbml(**DECAY).replace("</model>", "</modl>"), "</modl>"),
    "nest more than": (
        with_law("<apply><abs/>" * 50_000 + "<ci>S</ci>" + "</apply>" * 50_000),
        "<math",
    ),
    "terms in a row": (with_law(f"<apply><plus/>{'<ci>S</ci>' * 50_000}</apply>"), "<math"),
    "not SBML": ("<model/>", "<model"),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_the_feature_and_its_line(words):
    text, mark = REFUSED[words]
    line = text[: text.index(mark)].count("\n") + 1
    with pytest.raises(InputError, match=f"cell.xml, line {line}: .*{re.escape(words)}"):
        read(text)


def test_all_that_is_within_the_limits_reads():
    deep, wide = limits.MAX_NESTING - 10, limits.MAX_MATHML_TERMS - 10
    nested = read(with_law("<apply><abs/>" * deep + "<ci>S</ci>" + "</apply>" * deep))
    long = read(with_law(f"<apply><plus/>{'<ci>S</ci>' * wide}</apply>"))
    rules = {f"q{i}": f"q{i + 1} + 1" for i in range(1500)}
    chained = model_of(
        params=dict.fromkeys(rules) | {"q1500": 2}, rules=rules, rates={"q1500": "q0"}
    )
    found = [derivatives(x, 0, [2.0], list(x.params.values()))[0] for x in (nested, long, chained)]
    assert found == [-2, -2 * wide, 1502]


def test_files_that_are_no_model(tmp_path, monkeypatch):
    for name, content, words in (
        ("empty.xml", "", "is empty"),
        ("page.xml", "<!doctype html>\n<html>", "web page"),
        ("cell.txt", sbml(**DECAY), "End its name in .xml"),
        ("vast.ant", "#" * (limits.MAX_TEXT_BYTES + 1), "larger than 1 MiB"),
    ):
        (tmp_path / name).write_text(content)
        with pytest.raises(InputError, match=words):
            read_model(tmp_path / name)
    with pytest.raises(InputError, match="no such model file. Did you mean .*empty.xml"):
        read_model(tmp_path / "emty.xml")
    for module in [name for name in sys.modules if name.startswith("sweeps.formats.sbml")]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match=r"pip install .*\[sbml\]"):
        read("<sbml/>")
