"""What a Python model would declare, as it is worked out from a file's formulas."""

import math

import pytest

from sweeps import InputError
from sweeps.formats.building import build
from sweeps.formats.description import Description, FileFunction, apply, call, name, number
from sweeps.grid import read_grid
from tests.formats.reference import value_of
from tests.formats.writing import model_of


def with_rates(rates, **more):
    return model_of(params=dict.fromkeys(rates, 1) | {"k": 2, "T": 6}, rates=rates, **more)


@pytest.mark.parametrize(
    ("rates", "signed"),
    [
        ({"x": "x * (1 - x - y)", "y": "k * x^T / (1 + x^T) - y"}, ""),
        ({"x": "1 - y / (k + y) - x", "y": "k - y"}, ""),
        ({"x": "1 + sin(time) - x"}, ""),
        ({"x": "sin(time) - x"}, "x"),
        ({"x": "-k", "y": "x - y", "z": "x * z"}, "xy"),
        ({"x": "y", "y": "-x"}, "xy"),
        ({"x": "-delay(x, T)"}, "x"),
        ({"x": "x * (1 - delay(x, T))"}, ""),
    ],
)
def test_a_state_is_signed_unless_it_cannot_go_negative(rates, signed):
    assert with_rates(rates).signed == tuple(signed)


def test_events_and_starts_count_for_signs():
    assert with_rates({"x": "-x"}, events=[("time > 1", {"x": "x - 1"})]).signed == ("x",)
    assert with_rates({"x": "-x"}, events=[("time > 1", {"x": "x + 1", "k": "0"})]).signed == ("k",)
    assert with_rates({"x": "-x"}, initial={"x": "1 - k"}).signed == ("x",)


@pytest.mark.parametrize(
    ("rates", "angles"),
    [
        ({"x": "y", "y": "-sin(x)"}, "x"),
        ({"x": "k + sin(y - x)", "y": "cos(2 * x - y)"}, "xy"),
        ({"x": "sin(x) - x"}, ""),
        ({"x": "sin(x / 2)"}, ""),
        ({"x": "sin(k * x)"}, ""),
        ({"x": "k"}, ""),
    ],
)
def test_angles(rates, angles):
    assert with_rates(rates).angles == tuple(angles)


@pytest.mark.parametrize(
    ("forcing", "period", "end"),
    [
        ("k", None, None),
        ("sin(k * time + 1)", lambda k, T: 2 * math.pi / k, None),
        ("sin(pi * time / T)^2", lambda k, T: T, None),
        ("cos(k * time - x) + sin(1.5 * k * time)", lambda k, T: 4 * math.pi / k, None),
        ("time % T < 1", lambda k, T: T, None),
        ("time - T * floor(time / T)", lambda k, T: T, None),
        ("(time % T < 1) + (time % k < 1)", lambda k, T: math.lcm(k, T), None),
        ("piecewise(time^2, time < T, 0)", None, lambda k, T: T),
        ("(time > k) * (time < k + T)", None, lambda k, T: k + T),
        ("min(k * time, T)", None, lambda k, T: T / k),
        ("(time > k) * ((time - k) % T < 1)", lambda k, T: T, lambda k, T: k),
        ("time * exp(-k * time)", None, lambda k, T: 80 / k),
        ("exp(-(time - T)^2 / k)", None, lambda k, T: T + math.sqrt(80 * k)),
        ("1 / (1 + exp(k * (time - T)))", None, lambda k, T: T + 80 / k),
    ],
)
def test_the_period_and_the_end_of_inputs_follow_the_parameters(forcing, period, end):
    model = with_rates({"x": f"({forcing}) - x"})
    assert not read_grid({"model": model}).unending
    for found, wanted in ((model.forcing_period, period), (model.inputs_end, end)):
        assert (found is None) == (wanted is None)
        for params in ({"k": 2, "T": 6}, {"k": 3, "T": 10}) if wanted else ():
            assert value_of(found, params) == pytest.approx(wanted(**params), rel=1e-12)


@pytest.mark.parametrize(
    "forcing", ["time", "exp(time)", "sin(time^2)", "sin(time) + sin(pi * time)", "floor(time)"]
)
def test_inputs_that_neither_end_nor_repeat_are_noted(forcing):
    model = with_rates({"x": f"{forcing} - x"})
    assert model.forcing_period is None and model.inputs_end is None
    assert "cell.xml, line" in read_grid({"model": model}).unending


@pytest.mark.parametrize(
    ("trigger", "change", "kinds", "end"),
    [
        ("time >= T", {"x": "0"}, {"at"}, None),
        ("time % T >= 1", {"x": "0"}, {"at", "every"}, None),
        ("time >= k", {"k": "k + T"}, {"every"}, None),
        ("time == k", {"k": "k + T"}, {"every"}, None),
        ("x < 0.5", {"x": "1"}, {"when"}, None),
        ("x < 0.5 && time > T", {"x": "1"}, {"at", "when"}, 6),
    ],
)
def test_triggers_of_time_become_timed_events(trigger, change, kinds, end):
    model = with_rates({"x": "-x"}, events=[(trigger, change)])
    assert {event.kind for event in model.events} == kinds
    assert not read_grid({"model": model}).unending
    assert end == (model.inputs_end and value_of(model.inputs_end, model.params))
    for event in model.events:
        assert event.period is None or value_of(event.period, model.params) == 6


def test_functions_that_multiply_are_stopped():
    x, functions = name("x"), {"f0": FileFunction(("x",), apply("sin", name("x")))}
    for i in range(60):
        functions[f"f{i + 1}"] = FileFunction(("x",), call(f"f{i}", call(f"f{i}", x)))
    own = Description("a.ode", {"x": number(1)}, functions=functions, rates={"x": call("f60", x)})
    with pytest.raises(InputError, match="too long"):
        build(own, "a")
