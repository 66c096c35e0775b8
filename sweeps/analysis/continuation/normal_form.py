"""The normal form at a Hopf point, and at a map's Neimark-Sacker point or period doubling."""

from itertools import product

import numpy as np

from sweeps.analysis.continuation.arclength import Points
from sweeps.analysis.continuation.face import Face
from sweeps.steady import derivatives
from sweeps.steady.stability import resolvent

_DEGENERATE = 1e-9  # a coefficient below this share of its terms has no sign
_PARTS = np.array(list(product((0, 1), repeat=3)))  # real or imaginary, of three directions


def first_lyapunov(face: Face, points: Points, omega: np.ndarray) -> list[float | None]:
    """The first Lyapunov coefficient at each Hopf point: 0 if degenerate, None if unknown.

    This is the projection formula, which holds with delays too, in the model's own coordinates
    with a unit eigenvector and the factor 1 / (2 omega). In a map `omega` is an angle, and a small
    amplitude r is multiplied by `1 + l1 r^2` in each step.
    """
    system, present, lanes = face.system, face.present[:, None], np.arange(len(omega))
    (states, values), linear = face.split(points), face.linearise(points)
    delays = np.vstack([0 * omega, linear.delays])[:, None]
    at = [np.tile(a, len(_PARTS)) for a in (states + 0 * delays, system.all_params(values))]

    def forms(*directions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The second and third derivatives along complex directions, from those along real ones."""
        parts = [
            np.concatenate([(d.real, d.imag)[part] for part in picks], axis=-1)
            for d, picks in zip(directions, _PARTS.T, strict=True)
        ]
        both = np.where(present, derivatives.along(system.dynamics, *at, *parts)[0], 0)
        second, third = both.reshape(2, len(present), len(_PARTS), -1)
        phase = 1j ** _PARTS.sum(axis=1)
        return (phase * (_PARTS[:, 2] == 0)) @ second, phase @ third

    def response(force: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.exp(-z * delays) * (resolvent(linear, z, present)[0] * force).sum(axis=1)

    inverse, slope = map(np.asarray, resolvent(linear, system.neutral_root(omega), present))
    row, column = np.divmod(np.abs(inverse).reshape(-1, len(lanes)).argmax(axis=0), len(present))
    left, right = inverse[row, :, lanes].T, inverse[:, column, lanes]
    right /= np.linalg.norm(right, axis=0)
    left /= (left[:, None] * slope * right).sum(axis=(0, 1))
    factor = (
        np.exp(-1j * omega) / np.where(omega == np.pi, 6, 2) if system.discrete else 0.5 / omega
    )
    mode = np.exp(-1j * omega * delays) * right
    square, cube = forms(mode, mode, mode.conj())
    harmonic = response(square, system.neutral_root(2 * omega))
    mean = response(forms(mode, mode.conj(), mode)[0], 0j * omega)
    fed_back = forms(mode.conj(), harmonic, mode)[0], 2 * forms(mode, mean, mode)[0]
    terms = factor * left * [cube, *fed_back]
    total = terms.sum(axis=(0, 1)).real
    total[np.abs(total) <= _DEGENERATE * np.abs(terms).sum(axis=(0, 1))] = 0.0
    return [float(l1) if np.isfinite(l1) else None for l1 in total]


def criticality(l1: float | None) -> str:
    if not l1:
        return "undetermined" if l1 is None else "degenerate"
    return "supercritical" if l1 < 0 else "subcritical"
