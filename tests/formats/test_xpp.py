"""The XPPAUT reader. Where the language is odd, the values are those that xppaut 6.11b gave."""

import math
import re
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweeps
from sweeps.dynamics.inputs import stops_between
from sweeps.errors import InputError
from sweeps.formats import from_bytes
from sweeps.grid import freeze, read_grid
from sweeps.labels import Label
from sweeps.model.definition import (
    call_per_state,
    call_scalar,
    derivatives,
    evaluate_time,
    named_params,
    state_tuple,
)

CELL = """\
# A cell that fires
# gl: leak conductance
par I=1.5, gl=.1 el=-65
par tau=20  # ms
number vt=-50
!rate=1/tau
minf(v)=1/(1+exp(-(v-vt)/4))
leak=gl*(V-el)
dV/dt = I - leak + \\
    minf(v) - w
w'=rate*(.5*(v-el)-w)
aux leak=leak
global 1 v-0 {v=el; w=w+1}
init v=-60
w(0)=.25
set fast {tau=2}
@ total=100, meth=cvode
done
This is not read.
"""


def read(text):
    """A model and its warnings. In the text, ;; ends a line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = from_bytes(text.replace(" ;; ", "\n").encode(), "cell.ode")
    return model, " ".join(str(each.message) for each in caught)


def start(model, **changes):
    values = {**model.states, **model.params, **changes}
    return [values[name] for name in model.states], [values[name] for name in model.params]


def rates(model, t=0.0, **changes):
    return [float(rate) for rate in derivatives(model, t, *start(model, **changes))]


def jump(model, event, **changes):
    u, p = start(model, **changes)
    return event.change(0.0, state_tuple(model, u), named_params(model, p))


def test_a_whole_file():
    model, warned = read(CELL)
    assert not warned
    assert model.states == {"V": -60, "w": 0.25}
    assert model.params == {"I": 1.5, "gl": 0.1, "el": -65, "tau": 20}
    assert model.labels == {"gl": "leak conductance", "tau": "ms"}
    assert rates(model) == pytest.approx([0.75 + 1 / (1 + math.exp(2.5)), 2.25 / 20])
    assert rates(model, tau=10)[1] == pytest.approx(2.25 / 10)
    assert jump(model, *model.events) == {"V": -65, "w": 1.25}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", " \t\n"])
def test_encodings_and_line_ends_read_alike(encoding, ending):
    text = CELL.replace("that fires", "in µV").replace("\n", ending)
    model, plain = from_bytes(text.encode(encoding), "cell.ode"), read(CELL)[0]
    assert (model.states, model.params, rates(model)) == (plain.states, plain.params, rates(plain))


@pytest.mark.parametrize(
    ("text", "rate", "warning"),
    [
        ("2^3^2", 64, "group from the left"),
        ("-2**2", -4, ""),
        ("3<2+2", 2, "comparison binds"),
        ("-2<1", 0, "comparison binds"),
        ("(3<2)+2", 2, ""),
        ("1<2&2<3", 1, ""),
        ("-1&1", 1, ""),
        ("1|0*0+2", 3, ""),
        ("not(0)*3+not(1)", 3, ""),
        ("8/2/2*3-1-1", 4, ""),
        ("2*-3+2^-1", -5.5, ""),
        ("3*IF(x)THEN(1)ELSE(2)^2", 12, ""),
        ("log(exp(2))+ln(1)+log10(100)+flr(-.5)", 3, ""),
        ("heav(x)+10*sign(x)", 1, ""),
        ("mod(x-1,3)", 2, ""),
        ("mod(x+1,-3)+10*mod(x-1,-3)", -39, ""),
        ("x/(1-exp(-x))", 0, ""),
        ("a/b ;; par a,b", 0, ""),
        ("1.e1+.5E-1 # a remark", 10.05, ""),
        ("f(1,2) ;; f(a, t)=a-t+g(0) ;; g(y)=t+a ;; par a=5", 4, ""),
        ("1 000", 1000, "ignores spaces"),
        ("A+tau_f ;; p a=1 ;; tau_f = 2", 3, ""),
        ("a+b+c ;; PARAMS a = 1, b=2  c=3,", 6, ""),
        ("a ;; par a=1/2", 1, "gives 1"),
        ("a+b ;; par a=1 # b=2", 3, ""),
        ("a ;; par a=1 % was a=2", 1, ""),
        ("abcdefghij ;; num abcdefghijk=2", 2, ""),
        ("k.on ;; par k.on=2", 2, ""),
        ("a ;; a=b ;; b=3", 3, "before line 3"),
        ("a ;; !a=2*b ;; !b=c ;; par c=3", 6, ""),
        ("a ;; a=1+b/2 ;; b=a/2+3", 10 / 3, "before line 3"),
        ("t ;; @ t0=5", 5, ""),
        ("sum(0,2)of(sum(0,1)of(i')+i')", 6, ""),
        ("shift(a,1) ;; par a=1 ;; num c=5", 5, ""),
        ("sum(1,n)of(i') ;; par n=3", 6, "fixed at 3"),
        ("w(1.5)+w(4)+w(x-1) ;; table w % 3 0 2 t^2", 11.5, ""),
        ("w(b) ;; table w % 3 0 2 a*t ;; par a=2 ;; !b=a/2", 2, ""),
        ("w(1) ;; table v % 3 0 2 7*t ;; table w % 3 0 2 v(t)", 7, ""),
        ("atan2(a,-z) ;; par a=2,z=0", math.pi / 2, ""),
        ("atan2(-a,z*(-1)) ;; par a=2,z=0", -math.pi / 2, ""),
        ("atan2(x,-a) ;; par a=2", math.pi, ""),
        ("atan2(b,-a) ;; par a=2 ;; b=x/(-a)", -math.pi, ""),
        ("atan2(x,-x)+10*atan2(-x,x)", math.pi, ""),
        ("1 ;; aux q=ran(1) ;; r=normal(0,1) ;; bndry x-x' ;; only x", 1, ""),
        ("1 ;; hello there", 1, "line 2: `hello there` is no statement"),
        ('1 ;; % remark ;; " {a=1} remark', 1, ""),
        ("1 ;; # \\beta ;; y'=2", 1, "line 3: `y'=2` is part of a comment"),
        ("1 ;; Data follow ;; y'=2", 1, "ends the file"),
        ("delay(x,1)+1 ;; init x=1", 2, "has no effect"),
    ],
)
def test_a_formula_has_the_value_that_xppaut_gives_it(text, rate, warning):
    model, warned = read(f"x'={text}")
    assert rates(model) == [pytest.approx(rate)]
    assert warning in warned and bool(warning) == bool(warned)


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("", [0, 0], ""),
        ("init x1=1 x2=2 ;; X1(0) = -3e0", [-3, 2], ""),
        ("x1(0)=a*2 ;; x2(0)=2*3", [0, 2], "x1 starts at 0"),
        ("x1(0)=2 # mV", [0, 0], "x1 starts at 0"),
        ("x[1..2](0)=[j]*a ;; init x1=7", [2, 4], ""),
        ("i x[1..2]=[j+1]", [2, 3], ""),
        ("x[1](0)=3", [0, 0], "xppaut ignores"),
        ("%[1..2] ;; x[j](0)=[j] ;; %", [1, 2], ""),
    ],
)
def test_initial_values(text, values, warning):
    model, warned = read(f"x[1..2]'=a ;; par a=2 ;; {text}")
    assert list(model.states.values()) == values
    assert warning in warned and bool(warning) == bool(warned)


def test_the_start_of_an_array_follows_a_parameter():
    model, _ = read("x[1..2]'=a ;; par a=2 ;; x[1..2](0)=[j]*a")
    assert call_scalar(model, model.derived["x2"], 0.0, *start(model, a=5)) == 10


def test_arrays_and_blocks():
    text = "u0'=0 ;; %[1..2] ;; u[j]'=u[j-1]+k[j*2] ;; dv[j]/dt=[j-3]^2 ;; % ;; p k[1..4]=[j]"
    model, _ = read(text)
    assert list(model.states) == ["u0", "u1", "v1", "u2", "v2"]
    assert rates(model, u0=10, u1=20) == [0, 12, -4, 24, -1]


@pytest.mark.parametrize(
    ("special", "expected"),
    [
        ("conv(zero,3,1,w,x0)", [32, 321, 210]),
        ("conv(even,3,1,w,x0)", [42, 321, 240]),
        ("conv(periodic,3,1,w,x0)", [132, 321, 213]),
        ("mmult(3,2,w,x0)", [321, 654, 0]),
        ("sparse(3,1,w,back,x0)", [100, 20, 3]),
    ],
)
def test_weighted_sums(special, expected):
    model, _ = read(
        "x[0..2]'=z([j]) ;; table w % 6 1 6 t ;; table back % 3 0 2 2-t ;; "
        f"special z={special} ;; init x0=1,x1=10,x2=100"
    )
    assert rates(model) == expected


@pytest.mark.parametrize("text", ["x(t+1)=r*x*(1-x)", "x'=r*x*(1-x) ;; @ dt=.1,METH=Discrete"])
def test_a_map(text):
    model, _ = read(f"par r=3 ;; init x=.5 ;; {text}")
    assert model.discrete and rates(model) == [0.75]


def test_options_that_xppaut_overlooks():
    model, warned = read("x'=x ;; @ meth = discrete")
    assert not model.discrete and "overlooks" in warned


def test_folded_states_are_angles():
    assert read("x'=1-sin(x) ;; y'=-y ;; @ fold=X")[0].angles == ("x",)


@pytest.mark.parametrize(
    ("text", "past", "warning"),
    [("init x=1", 0, "is 0"), ("x(0)=1+t", -1, "starts at 1"), ("x(0)=3 ;; init x=1", 3, "")],
)
def test_the_past_of_a_delayed_state(text, past, warning):
    model, warned = read(f"x'=-delay(x,tau) ;; par tau=2 ;; @ delay=5 ;; {text}")
    assert model.delays == ("tau",) and model.states == {"x": 1} and warning in warned
    assert call_per_state(model, model.history, -2.0, *start(model)) == (past,)
    assert call_per_state(model, model.history, 0.0, *start(model)) == (1,)
    assert derivatives(model, 0.0, *start(model), [[7.0]]) == (-7,)


def test_a_delayed_state_jumps_from_its_past_to_its_start():
    model, _ = read("x'=-delay(x,1) ;; init x=1 ;; @ delay=5")
    run = sweeps.simulate({"model": model}, until=3).trajectory.squeeze()
    np.testing.assert_allclose(run.interp(time=[0, 1, 2, 3]), [1, 1, 0, -0.5], atol=1e-4)


def test_a_voltage_clamp_is_an_input_that_ends():
    model, _ = read(
        "par on=50, off=300 ;; v=-40+40*heav(t-on)*heav(off-t) ;; a=.05*exp(.05*v) ;; "
        "x'=1-2*a*x/(a*1.5)-a*x"
    )
    grid = freeze(read_grid({"model": model}))
    stops = stops_between(grid.model, np.array(list(grid.params.values())), 0, 400)
    np.testing.assert_allclose(stops[np.isfinite(stops)], [50, 300])


def test_assignments_see_new_states_but_old_parameters_and_fixed_quantities():
    model, _ = read(
        "x'=1 ;; y'=0 ;; z'=0 ;; par a=1 ;; f=10*x ;; global -1 {1-x} {x=5;a=7;y=x+f} ;; "
        "global -1 1-x {z=a+y;out_put=1}"
    )
    (event,) = model.events
    assert jump(model, event, x=1) == {"x": 5, "a": 7, "y": 15, "z": 16}
    below, above = (
        call_scalar(model, event.condition, 0.0, *start(model, x=x)) for x in (0.9, 1.1)
    )
    assert below < 0 < above


def test_events_at_known_times():
    model, _ = read("x'=-x ;; par on=3 ;; global 0 t {x=2} ;; global 1 t-on {x=x+1}")
    assert [event.kind for event in model.events] == ["at", "at"]
    times = [evaluate_time(model, event.first, np.array([[4.0]])) for event in model.events]
    assert np.ravel(times).tolist() == [0, 4]


def test_wiener_terms_become_noise():
    model, _ = read(
        "wiener a,b,c ;; drive=1+3*a ;; x'=(drive-x)/2+2*b ;; y'=y*(1-s*c) ;; z'=1 ;; par s=.1"
        " ;; @ meth=euler"
    )
    assert rates(model, y=2) == [0.5, 2, 1]
    assert call_per_state(model, model.noise, 0.0, *start(model, y=2)) == pytest.approx(
        (2.5, -0.2, 0)
    )


@pytest.mark.parametrize(
    ("amplitude", "x", "drift"),
    [
        ("x*w", 3, 1.5),
        ("sqrt(x)*w", 0, 0.25),
        ("sqrt(x)*w-2*x^.5*v", 0, 1.25),
        ("g ;; g=x*w+x^2*v", 2, 1 + 8),
        ("x/(x-1)*w", 3, 1.5 * -0.25 / 2),
        ("if(x>0)then(sqrt(x*(1-x)))else(0)*w", 0.25, 0.125),
        ("(heav(x)*mod(x,2)+erf(x-3))*w", 3, (1 + 2 / math.sqrt(math.pi)) / 2),
    ],
)
def test_noise_is_stratonovichs_but_under_eulers_method(amplitude, x, drift):
    text = f"wiener w,v ;; x'={amplitude}"
    model, warned = read(text)
    assert rates(model, x=x) == [pytest.approx(drift)] and "line 2: the noise g" in warned
    model, warned = read(f"{text} ;; @ meth=euler")
    assert rates(model, x=x) == [0] and not warned


def test_noise_that_is_the_same_in_either_reading_gives_the_same_model():
    text = "wiener w,v ;; x'=-x*y+y*w ;; y'=1-y+v/2"
    (default, warned), (euler, _) = read(text), read(f"{text} ;; @ meth=euler")
    assert freeze(read_grid(default)).trace_hash == freeze(read_grid(euler)).trace_hash
    assert not warned and "drops or distorts" in read(f"{text} ;; @ meth=cvode")[1]


def test_a_population_under_stratonovich_noise_persists():
    """Its logarithm grows at 0.2 when it is rare, where under Ito's it would fall at 0.3."""
    result = sweeps.run(read("wiener w ;; x'=0.2*x*(1-x)+x*w ;; init x=1")[0])
    assert result["survives"].all() and int(result["regime"]) == Label.STATIONARY


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("b*t ;; !b=2*3", "still 0"),
        ("b*t ;; b=6", "still 0"),
        ("f(t) ;; f(u)=b*u ;; !b=2*a ;; par a=3", "still 0"),
        ("b*t ;; b'=0 ;; init b=6", "still 0"),
        ("b(t) ;; table b % 3 0 2 6*t", "still 0"),
        ("b*t ;; par b=6 ;; global 1 t-1 {b=2}", "keeps its first value"),
    ],
)
def test_a_table_that_xppaut_fills_with_other_values_gives_a_warning(text, words):
    model, warned = read(f"x'=w(1) ;; table w % 3 0 2 {text}")
    assert rates(model)[0] == 6
    assert re.search(f'line 2: the table "w" uses "b", which .*{words}.*differ', warned)


def test_atan2_has_its_derivatives_on_the_axes():
    model, _ = read("x'=atan2(y,x) ;; y'=0")
    slopes = jax.grad(lambda u: derivatives(model, 0.0, u, [])[0])
    for x, y in [(2.0, 0.0), (0.0, 2.0), (-2.0, 0.0), (0.0, -2.0), (-1.0, -3.0)]:
        assert rates(model, x=x, y=y)[0] == pytest.approx(math.atan2(y, x))
        assert slopes([x, y]) == pytest.approx(np.array([-y, x]) / (x * x + y * y))


def doubling(body):
    return " ;; ".join(["f0(x)=x", *(f"f{i + 1}(x)={body.format(i)}" for i in range(60))])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("markov z 2 ;; {0} {1} ;; {1} {0}", "Markov"),
        ("0= x+y", "algebraic equation"),
        ("solve y=1", "algebraic variable"),
        ("u(t)=int{exp(-t)#u}", "Volterra"),
        ("volterra u=1", "Volterra"),
        ("#include other.ode", "#include"),
        ("table w weights.tab", "table from a file"),
        ("options other.opt", "options file"),
        ("export {x} {y}", "compiled code"),
        ("y'=ran(1)", 'random function "ran"'),
        ("r=ran(1) ;; y'=r", 'random function "ran"'),
        ("special z=gill(0,x) ;; y'=z(0)", '"gill"'),
        ("special z=mmult(100,100,w,x) ;; y'=z(0)", "10,000 terms"),
        ("a=a+1 ;; y'=a", "algebraic loop"),
        ("a=max(a,x) ;; y'=a", "algebraic loop"),
        ("a=b ;; b=x ;; y(t+1)=a", "one step ago"),
        ("!a=b ;; b=2 ;; y'=a", "has not computed"),
        ("y'=delay(x,y) ;; @ delay=1", "delay that changes"),
        ("y'=delay(a,1) ;; a=x ;; @ delay=1", '"a" is not a state'),
        ("y'=shift(x,y)", "index or a count that changes"),
        ("y'=shift(x,2)", "nothing is declared 2 places"),
        ("y'=lgamma(y)*w ;; wiener w", "without lgamma"),
        ("y'=w*w ;; wiener w", "Wiener variable inside"),
        ("y[1..2]'=w ;; wiener w", 'both "y1" and "y2"'),
        ("global 0 x-1 {x=0}", "global 0"),
        ("global 1 x>1 {x=0}", "never crosses zero"),
        ("global -1 mod(t,2) {x=0} reset", "never crosses zero"),
        ("global x-1 {x=0}", "has no sign"),
        ("global 1 x-1 {q=0}", '"q", which is neither'),
        ("par k-1=2 ;; y'=k-1", "`k-1`"),
        ("y'=gk*x ;; par gkk=1", '"gk" is not defined. Did you mean "gkk"'),
        ("y'=q ;; aux q=1", "aux quantity"),
        ("y'=x(1+x)", "For a product"),
        ("y'=sin(x,x)", "takes 1 argument, not 2"),
        ("y'=(1+x", 'A ")" is missing'),
        ("y'=2 x", "`x` cannot be read"),
        ("y'=x&not(x)", "brackets round not"),
        ("y[1..2]'=[2*j]", "An index is"),
        ("y'=1e999", "too large"),
        ("y'=__import__('os')", "cannot be read"),
        ("X'=2", "defined on line 1 already"),
        ("init y=1", "has no equation"),
        ("%[1..2] ;; y[j]'=1", "has no end"),
        ("f(x)=f(x-1) ;; y'=f(1)", "calls itself"),
        ("y[1..999999999]'=1", "limit is 1,024"),
        ("y[1..300]'=1", "limit of 256 states"),
        ("a[1..1000]=" + "x+" * 500 + "x", "characters"),
        ("y'=" + "(" * 5000 + "x" + ")" * 5000, "nested 5,000 deep"),
        ("y'=" + "-" * 5000 + "x", "nested deeper"),
        ("y'=x" + "/x" * 5000, "nested deeper"),
        ("y'=sum(0,999)of(sum(0,999)of(x))", "200,000 operations"),
        (doubling("f{0}(x+1)+f{0}(x+2)") + " ;; y'=f60(x)", "200,000 operations"),
        (doubling("f{0}(x*x)") + " ;; y'=f60(x)", "200,000 operations"),
    ],
    ids=lambda value: value[:30],
)
def test_a_refusal_names_the_line_and_the_cause(text, message):
    line = r"\d+" if text.startswith("f0") else "2"
    with pytest.raises(InputError, match=rf"cell.ode, line {line}: .*{re.escape(message)}"):
        read(f"x'=-x ;; {text}")


def test_a_file_without_equations():
    with pytest.raises(InputError, match="there is no equation"):
        read("<html>Not found</html>")


PIECES = [
    *"()[]{},;=+-*/^<>&|!'#%@\\\" \n\t\0é",
    *["x", "v", "t", "j", "i'", "0", "1e308", "..", "[1..3]", "(0)", "(t+1)", "\nwiener ", "\np "],
    *["delay(", "shift(", "sum(0,2)of(", "if(", ")then(", ")else(", "\nglobal 1 ", "\n@ delay=1"],
]
EDITS = st.tuples(st.integers(0, len(CELL)), st.integers(0, 6), st.sampled_from(["", *PIECES]))


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(EDITS, min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused(edits):
    text = CELL
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    try:
        model, _ = read(text)
    except InputError as error:
        assert str(error).startswith("cell.ode")
    else:
        assert len(rates(model)) == len(model.states)


def _combined(formulas):
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply, "<": np.less, "|": np.logical_or}
    return st.tuples(formulas, st.sampled_from(list(operators)), formulas).map(
        lambda x: (f"({x[0][0]}{x[1]}{x[2][0]})", float(operators[x[1]](x[0][1], x[2][1])))
    )


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.recursive(st.sampled_from([("x", 0.5), ("A", -3), ("2", 2), ("f(x)", 1.5)]), _combined))
def test_a_random_formula_has_its_value(formula):
    model, _ = read(f"x'={formula[0]} ;; init x=.5 ;; par a=-3 ;; f(a)=a+1")
    assert rates(model) == [pytest.approx(formula[1])]
