"""The normal form at a Hopf point, and at a map's Neimark-Sacker point or period doubling."""

from itertools import product

import numpy as np

from sweeps.analysis.continuation.equilibria.algebraic import Vectors
from sweeps.analysis.continuation.equilibria.face import Face
from sweeps.dynamics import derivatives
from sweeps.steady.stability import resolvent

_DEGENERATE = 1e-9  # a coefficient below this fraction of its terms has no sign
_REAL_OR_IMAG = np.array(list(product((0, 1), repeat=3)))  # the choices for three directions


def first_lyapunov(face: Face, points: Vectors, omega: np.ndarray) -> list[float | None]:
    """The first Lyapunov coefficient at each Hopf point: 0 if degenerate, None if unknown.

    This is the projection formula of Kuznetsov's "Elements of Applied Bifurcation Theory", in its
    notation. It holds with delays too, and is taken in the model's coordinates with a unit
    eigenvector q and the factor 1 / (2 omega). In a map `omega` is an angle, and a small amplitude
    r is multiplied by `1 + l1 r^2` in each step.
    """
    system, present, lanes = face.system, face.present[:, None], np.arange(len(omega))
    (states, values), linear = face.split(points), face.linearise(points)
    delays = np.vstack([np.zeros_like(omega), linear.delays])[:, None]
    history = np.tile(states, (len(delays), 1, len(_REAL_OR_IMAG)))
    params = np.tile(system.all_params(values), len(_REAL_OR_IMAG))

    def forms(*directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The multilinear forms B(u, v) and C(u, v, w), from their values on real vectors."""
        parts = [
            np.concatenate([(d.real, d.imag)[choice] for choice in choices], axis=-1)
            for d, choices in zip(directions, _REAL_OR_IMAG.T, strict=True)
        ]
        real_forms, _ = derivatives.multilinear_forms(system.dynamics, history, params, *parts)
        both = np.where(present, real_forms, 0)
        second, third = both.reshape(2, len(present), len(_REAL_OR_IMAG), -1)
        phase = 1j ** _REAL_OR_IMAG.sum(axis=1)
        return (phase * (_REAL_OR_IMAG[:, 2] == 0)) @ second, phase @ third

    def response(force: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The linear response to `force * exp(root t)`, now and at each delay."""
        return np.exp(-root * delays) * (resolvent(linear, root, present)[0] * force).sum(axis=1)

    # At a root the resolvent has rank one, so its largest row and column are the eigenvectors.
    inverse, by_root = map(np.asarray, resolvent(linear, system.neutral_root(omega), present))
    row, column = np.divmod(np.abs(inverse).reshape(-1, len(lanes)).argmax(axis=0), len(present))
    p, right = inverse[row, :, lanes].T, inverse[:, column, lanes]
    right /= np.linalg.norm(right, axis=0)
    p /= (p[:, None] * by_root * right).sum(axis=(0, 1))
    divisor = np.where(omega == np.pi, 6, 2)  # of a period doubling, or of a complex pair
    factor = np.exp(-1j * omega) / divisor if system.discrete else 0.5 / omega
    q = np.exp(-1j * omega * delays) * right
    quadratic, cubic = forms(q, q, q.conj())
    h20 = response(quadratic, system.neutral_root(2 * omega))
    h11 = response(forms(q, q.conj(), q)[0], 0j * omega)
    terms = factor * p * [cubic, forms(q.conj(), h20, q)[0], 2 * forms(q, h11, q)[0]]
    total = terms.sum(axis=(0, 1)).real
    total[np.abs(total) <= _DEGENERATE * np.abs(terms).sum(axis=(0, 1))] = 0.0
    return [float(l1) if np.isfinite(l1) else None for l1 in total]


def criticality(l1: float | None) -> str:
    if not l1:
        return "undetermined" if l1 is None else "degenerate"
    return "supercritical" if l1 < 0 else "subcritical"
