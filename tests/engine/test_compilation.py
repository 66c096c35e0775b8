"""What is compiled, and that a GPU could run it."""

import logging

import jax
import pytest

import sweeps
from sweeps.numerics.lanes import Program
from tests.engine import outside, textbook
from tests.engine.support import builtin, verdicts


def test_new_values_and_sizes_compile_nothing(caplog):
    def run(k, **params):
        return sweeps.run({"model": "fear", "grid": {"k": k, "l": [0.5, 2]}, "params": params})

    run([0.5, 2.5])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
    caplog.clear()
    jax.config.update("jax_log_compiles", True)  # in the pool's threads too
    try:
        run([0.1, 0.7, 3, 11], r=11)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("model", "values", "kernels"),
    [
        (builtin("fear"), {"tau": [0, 0.1]}, 4),
        (textbook.driven, {"drive": 0.5}, 3),
        (outside.van_der_pol, {}, 3),
    ],
    ids=["plain and delayed", "forced and chaotic", "stiff"],
)
def test_every_kernel_lowers_for_cuda_without_a_callback(model, values, kernels, monkeypatch):
    used, call = set(), Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda self, args: used.add(self) or call(self, args))
    verdicts(model, **values)
    assert len(used) >= kernels
    for program in used:
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in program.signature]
        text = jax.export.export(jax.jit(program.run), platforms=["cuda"])(*shapes).mlir_module()
        assert "f64" in text and "stablehlo.custom_call" not in text  # which a callback would be
