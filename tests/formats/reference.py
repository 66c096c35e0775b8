"""A model's trajectory by SciPy, with nothing compiled, to check what a reader made of a file."""

import numpy as np
from scipy.integrate import solve_ivp

from sweeps.model.definition import call_scalar, derivatives

MOST_EVENTS = 10_000


def trajectory(grid, times, rtol=1e-10, atol=1e-14):
    """The states (time, state) of a grid's first cell. A time with an event shows its result."""
    model, cell = grid.model, grid.cells(np.zeros(1, int))
    u, p, end = cell.initial[:, 0].copy(), cell.params[:, 0], times[-1]
    assert not (model.delays or model.noise)
    if model.discrete:
        states = [u]
        for count in range(int(end)):
            states.append(np.array(derivatives(model, float(count), states[-1], p)))
        return np.array(states)[np.asarray(times, int)]
    rows, watched = list(model.states), [e for e in model.events if e.kind == "when"]
    named = dict(zip(model.params, p, strict=True))
    due = {event: _times(event, named, end) for event in model.events if event.kind != "when"}

    def above(t, u):
        return {event for event in watched if call_scalar(model, event.condition, t, u, p) >= 0}

    def fire(t, u, events):
        """These in order, and then any whose condition they lift."""
        for _ in range(MOST_EVENTS):
            if not events:
                return u
            event = min(events, key=model.events.index)
            before, new = above(t, u), u.copy()
            for name, value in call_scalar(model, event.change, t, u, p).items():
                new[rows.index(name)] = value
            u, events = new, events - {event} | (above(t, new) - before)
        raise RuntimeError("the events never end")

    def rates(t, u):
        return derivatives(model, t, u, p)

    stepping = {"dense_output": True, "max_step": end / 100} if watched else {}
    t, found = 0.0, np.full((len(times), len(u)), np.nan)
    u = fire(t, u, {event for event, own in due.items() if 0 in own})
    stops = {end, *(x for own in due.values() for x in own), *times}
    for stop in sorted(stops):
        for _ in range(MOST_EVENTS):
            if stop - t <= 1e-13 * end:  # too short a step for the solver
                timed = {event for event, own in due.items() if t < stop and stop in own}
                t, u = stop, fire(stop, u, timed | above(stop, u) - above(t, u))
                break
            run = solve_ivp(rates, (t, stop), u, "LSODA", rtol=rtol, atol=atol, **stepping)
            if not run.success:
                raise RuntimeError(run.message)
            t, u, rising = _first_rise(run, above) if watched else (stop, run.y[:, -1], set())
            timed = {event for event, own in due.items() if t == stop and stop in own}
            u = fire(t, u, rising | timed)
        found[np.abs(times - stop) <= 1e-12 * end] = u
    return found


def value_of(time, params):
    """A model's time, at parameters by name."""
    return float(time(params) if callable(time) else params.get(time, time))


def _times(event, params, end):
    first = value_of(event.first, params)
    if event.period is None:
        return {first} if first <= end else set()
    return set(np.arange(first, end * (1 + 1e-15), value_of(event.period, params)).tolist())


def _first_rise(run, above):
    """The time and the state at which a condition first rises, and those that do; or the end."""
    before = above(run.t[0], run.y[:, 0])
    for low, high, u in zip(run.t, run.t[1:], run.y.T[1:], strict=False):
        if (now := above(high, u)) - before:
            while low < (middle := (low + high) / 2) < high:
                if above(middle, run.sol(middle)) - before:
                    high, u = middle, run.sol(middle)
                else:
                    low = middle
            return high, u, above(high, u) - before
        before = now
    return run.t[-1], run.y[:, -1], set()
