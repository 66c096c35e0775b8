import jax.numpy as jnp

import sweeps
from sweeps.classify.flows import extinction
from sweeps.grid import freeze_model
from sweeps.integrate.flows.flow import Flow
from sweeps.integrate.schedule import Schedule
from tests.classify.summaries import INPUTS, check, pair

# The second population falls at the rate 1, from far above where its births peak.
DECLINE = extinction.Decline(
    lost=pair(False, True),
    rate=pair(0.0, -1.0),
    measured_at=pair(1.0, 1e3),
    highest=pair(1.0, 1e3),
    largest=pair(1.0, 1e3),
)
GIVEN = {"inputs": INPUTS._replace(params=pair(4.0, 2.0)), "decline": DECLINE}
SHAPE = {"states": {"food": 1, "x": 1}, "params": {"births": 4, "power": 2}}


def births(u, p):
    """With an Allee effect if the power is above 1."""
    return p.births * u.food * u.x**p.power / (1 + u.x**4)


def test_a_decline_is_final_if_it_eases_at_no_lower_level():
    @sweeps.model(**SHAPE)
    def humped(t, u, p):
        return 0 * u.food, births(u, p) - u.x

    rare = {"decline.measured_at": (1, 1e-3)}
    cases = {
        "above a hump of births": (False, {}),
        "below it": (True, rare | {"decline.highest": (1, 1e-3)}),
        "below it, with a history above": (False, rare),
        "a hump too low to stop it": (True, {"inputs.params": (0.4, 2)}),
        "it would grow when rare": (False, {"inputs.params": (4, 1)}),
        "however far above it starts": (
            False,
            {"inputs.params": (4, 1), "decline.measured_at": (1, 1e20), "decline.highest": 1e20},
        ),
        "nobody is lost": (True, {"decline.lost": False}),
    }
    flow = Flow(humped, all_log=True)
    check(lambda inputs, decline: extinction.is_final_at_rest(flow, inputs, decline), GIVEN, cases)


def test_births_count_at_other_phases_of_an_orbit_and_of_its_forcing():
    @sweeps.model(**SHAPE, forcing_period=1)
    def seasonal(t, u, p):
        return 0 * u.food, births(u, p) * jnp.sin(jnp.pi * t) ** 2 - u.x

    def is_final(**given):
        return extinction.is_final_on_orbit(Flow(seasonal, forced=True, all_log=True), **given)

    given = GIVEN | {"low": pair(1.0), "high": pair(1.0)}
    given["inputs"] = given["inputs"]._replace(schedule=Schedule(period=1.0))
    starved = {"decline.measured_at": (1e-6, 1e3), "low": 1e-6}
    cases = {
        "there are none at time zero": (False, {}),
        "food is scarce now": (False, starved),
        "and always": (True, starved | {"high": 1e-6}),
    }
    check(is_final, given, cases)


def test_births_count_when_they_come_in_pulses():
    @sweeps.model(**SHAPE, events=[sweeps.every(1, lambda t, u, p: {"x": u.x + births(u, p)})])
    def pulsed(t, u, p):
        return 0 * u.food, -u.x

    flow = Flow(freeze_model(pulsed), all_log=True)
    cases = {"a hump": (False, {}), "no births": (True, {"inputs.params": (0, 2)})}
    check(lambda inputs, decline: extinction.is_final_at_rest(flow, inputs, decline), GIVEN, cases)
