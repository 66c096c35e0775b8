"""The warning that a stage was left to XLA, with what the user can change."""

from collections.abc import Hashable

from sweeps.backend.compiler.refusals import TooLarge, Unsupported
from sweeps.classify.noise.strategy import Ensemble
from sweeps.dynamics import fallbacks
from sweeps.dynamics.reading import primitives_used
from sweeps.integrate.flows import solvers
from sweeps.integrate.flows.flow import Flow
from sweeps.integrate.maps.system import Map
from sweeps.integrate.noise import solvers as noise_solvers
from sweeps.model import Model


def warn(system: Hashable, refusal: Unsupported, backend: str) -> None:
    """Warn that our compiler refused a stage, and blame its size, its model or its solver."""
    model, diffrax_method = _model_and_diffrax_method(system)
    code = "native code" if backend == "native" else "a kernel"
    cause, remedy = f"{code} has no rule for {refusal}", ""
    if isinstance(refusal, TooLarge):
        cause = f"a step is too large for {code} ({refusal})"
    elif refusal.primitive in primitives_used(model):
        cause = f"it uses `{refusal.primitive}`, and {cause}"
        remedy = " If you can, write the model without it."
    elif diffrax_method:
        cause = f'{code} cannot run diffrax\'s solver "{diffrax_method}"'
        remedy = " Leave `method` out of [solver] to use the default."
    effect = "So XLA runs its steps, which is as accurate but several times slower."
    fallbacks.warn(model, "xla", f"{cause}. {effect}{remedy}")


def _model_and_diffrax_method(system: Hashable) -> tuple[Model, str | None]:
    """A strategy's model, and the name of its solver if diffrax takes the steps."""
    if isinstance(system, Ensemble):
        method = system.equation.method
        return system.equation.model, None if method == noise_solvers.DEFAULT_SDE_METHOD else method
    if isinstance(system, Flow):
        return system.model, None if system.method in solvers.POOLED else system.method
    assert isinstance(system, Map)
    return system.model, None
