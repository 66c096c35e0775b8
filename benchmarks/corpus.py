"""The readers against a corpus of public models with independent answers.

    python benchmarks/corpus.py CORPUS [suite] [xpp] [rates] [--only NAME ...] [--every N] [--scipy]

`suite` has the time courses of the SBML Test Suite (sbml-test-suite.tar.xz), and `xpp` the states
that XPPAUT reaches (xpp/answers.jsonl). Both run `sweeps.simulate`, which compiles for each case;
`--scipy` integrates with SciPy instead, and so checks the readers alone, in a minute or two.
`rates` compares the start and the rates of each entry of biomodels.tar.xz with libRoadRunner's.
"""

import argparse
import io
import json
import sys
import tarfile
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import sweeps
from sweeps.formats import from_bytes, sbml
from sweeps.formats.building import build
from sweeps.formats.description import apply, name, number
from sweeps.formats.sbml.document import Document
from sweeps.grid import read_grid
from sweeps.model.definition import derivatives

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.formats import reference  # noqa: E402

TIGHT = {"rtol": 1e-9}


class Skipped(Exception):
    """The case cannot be checked in this way."""


def files(archive):
    with tarfile.open(archive) as own:
        return {Path(x.name).name: own.extractfile(x).read() for x in own if x.isfile()}


def by_scipy(model, times):
    if model.delays:
        raise Skipped("SciPy has no solver for delays")
    u, p = (np.array(list(values.values())) for values in (model.states, model.params))
    if not np.isfinite(derivatives(model, np.float64(0), u, p)).all():
        raise Skipped("LSODA never returns from a start at which a rate is not finite")
    return reference.trajectory(read_grid({"model": model}), times)


def by_simulate(model, times):
    import jax

    run = sweeps.simulate({"model": model, "solver": TIGHT}, until=float(times[-1]))
    jax.clear_caches()
    own = run.time.values
    # A time of the answer is one of the run's, but for rounding, unless their counts do not divide.
    nearest = own[np.abs(own - times[:, None]).argmin(axis=1)]
    times = np.where(np.abs(nearest - times) <= 1e-12 * times[-1], nearest, times)
    return np.array([np.interp(times, own, values) for values in run.trajectory.values.T]).T


def observed(text, place, settings, times, states):
    """The variables of a case, as the rates of further states of its model."""
    description, document = sbml.read(text, place), Document(text, place)
    for i, variable in enumerate(settings["variables"]):
        formula = name(variable)
        if species := document.model.getSpecies(variable):
            home = species.getCompartment()
            point = document.model.getCompartment(home).getSpatialDimensionsAsDouble() == 0
            is_amount = species.getHasOnlySubstanceUnits() or point
            if not point and variable in settings["concentration" if is_amount else "amount"]:
                formula = apply("div" if is_amount else "mul", formula, name(home))
        description.states[f"#{i}"], description.rates[f"#{i}"] = number(0), formula
    model = build(description, "observed")
    u = [states.get(state, 0.0) for state in model.states]
    rates = derivatives(model, times, u, list(model.params.values()))
    pairs = zip(model.states, rates, strict=True)
    return np.array([rate + 0 * times for state, rate in pairs if state[0] == "#"]).T


def suite_case(case, contents, integrate):
    place = next(key for key in contents if key.startswith(f"{case}-sbml"))
    lines = (line.partition(":") for line in contents[f"{case}-settings.txt"].decode().splitlines())
    settings = {key: value.replace(",", " ").split() for key, _, value in lines}
    table = np.loadtxt(io.BytesIO(contents[f"{case}-results.csv"]), delimiter=",", skiprows=1)
    model, times, wanted = from_bytes(contents[place], place), table[:, 0], table[:, 1:]
    states = dict(zip(model.states, integrate(model, times).T, strict=True))
    found = observed(contents[place].decode(), place, settings, times, states)
    absolute, relative = (float(settings[key][0]) for key in ("absolute", "relative"))
    for row, column in np.argwhere(~np.isclose(found, wanted, relative, absolute, equal_nan=True)):
        values = f"{found[row, column]:.8g}, not {wanted[row, column]:.8g}"
        return f"at t = {times[row]:g}, {settings['variables'][column]} is {values}"
    return ""


def xpp_case(file, answer, integrate):
    model = sweeps.read_model(file)
    times = np.array(
        [0, answer["until"]] if model.discrete else np.linspace(0, answer["until"], 201)
    )
    found = dict(zip(map(str.lower, model.states), integrate(model, times)[-1], strict=True))
    for state, value in answer["state"].items():
        if not abs(found.get(state, np.nan) - value) <= 1e-3 * answer["scale"][state] + 1e-9:
            return f"{state} is {found.get(state, np.nan):.8g}, not {value:.8g}"
    return ""


def rates_case(place, content):
    """At the start, and at a later time with every state moved."""
    import roadrunner

    model = from_bytes(content, place)
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    roadrunner.Config.setValue(roadrunner.Config.LOADSBMLOPTIONS_OPTIMIZE_GVN, False)
    document = Document(content.decode(), place)
    if any(rule.isAssignment() and rule.getId() in model.states for rule in document.model.rules):
        raise Skipped("it has no differential equation")
    for event in document.model.getListOfEvents():  # libRoadRunner fires these as it loads
        event.getTrigger().setInitialValue(True)
    try:
        peer = roadrunner.RoadRunner(document.model.getSBMLDocument().toSBML())
    except RuntimeError as error:
        raise Skipped(f"libRoadRunner cannot read it: {error}") from None
    homes = {
        own.getId(): own.getCompartment()
        for own in document.model.getListOfSpecies()
        if not own.getHasOnlySubstanceUnits()
    }
    keys = {state: f"[{state}]" if state in homes else state for state in model.states}
    for state, value in model.states.items():
        if not np.isclose(value, peer[keys[state]], 1e-9, 0):
            return f"{state} starts at {value:.10g}, not {peer[keys[state]]:.10g}"
    p, rng = list(model.params.values()), np.random.default_rng(0)
    start = np.array(list(model.states.values()))
    small = np.abs(start[start != 0]).min(initial=1)
    moved = np.where(start == 0, small, start) * rng.uniform(0.5, 1, len(start))
    moving = {*peer.model.getFloatingSpeciesIds(), *peer.getRateRuleIds()}
    peer.model.setTime(t := 1.2345)
    for state, value in sorted(zip(keys, moved, strict=True), key=lambda pair: pair[0] in homes):
        peer[keys[state]] = value
    found = dict(zip(keys, derivatives(model, t, moved, p), strict=True))
    ruled = peer.getRateRuleIds()
    rates = dict(zip(ruled, peer.getRatesOfChange() if ruled else (), strict=False))
    scale = 1e-12 * np.abs(peer.getReactionRates()).max(initial=0)
    for state in (state for state in keys if state in moving):
        if state in homes and document.model.getRule(homes[state]):
            continue  # libRoadRunner has the rate of its amount only
        size = peer[homes[state]] if state in homes else 1
        wanted = rates[state] if state in rates else peer[f"{state}'"]
        if not np.isclose(found[state] * size, wanted, 1e-8, scale) and not np.isnan(wanted):
            return f"the rate of {state} is {found[state] * size:.10g}, not {wanted:.10g}"
    return ""


def cases(corpus, part, integrate=by_scipy):
    """By name, functions that return how a case is wrong, or ""."""
    if part == "suite":
        contents = files(corpus / "sbml-test-suite.tar.xz")
        names = sorted(key[:5] for key in contents if key.endswith("-settings.txt"))
        return {case: partial(suite_case, case, contents, integrate) for case in names}
    if part == "xpp":
        lines = (corpus / "xpp/answers.jsonl").read_text("utf-8").splitlines()
        return {
            own["file"]: partial(xpp_case, corpus / "xpp" / own["file"], own, integrate)
            for own in map(json.loads, lines)
        }
    contents = files(corpus / "biomodels.tar.xz")
    return {x: partial(rates_case, x, contents[x]) for x in sorted(contents) if x.endswith(".xml")}


def verdict(case):
    """One word, and what there is to say."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fault = case()
        except sweeps.InputError as error:
            return "refused", str(error)
        except Skipped as error:
            return "skipped", str(error)
        except RuntimeError as error:
            return "failed", str(error)
    return "WRONG" if fault else "right", fault


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("parts", nargs="*", default=["suite", "xpp", "rates"])
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th case")
    parser.add_argument("--scipy", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.parts) - {"suite", "xpp", "rates"}:
        parser.error(f"{', '.join(unknown)}: choose from suite, xpp and rates")
    for part in args.parts:
        own, counts = cases(args.corpus, part, by_scipy if args.scipy else by_simulate), Counter()
        for case in [x for x in own if any(word in x for word in args.only)][:: args.every]:
            word, note = verdict(own[case])
            counts[word] += 1
            if word != "right":
                print(f"{case} {word}: {note}", flush=True)
        print(f"{part}: {', '.join(f'{count} {word}' for word, count in counts.most_common())}")


if __name__ == "__main__":
    main()
