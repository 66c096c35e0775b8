"""The models that the test servers' operator registers."""

import os
import time

import numpy as np

from sweeps import model


@model(states={"N": 1.0, "P": 0.5}, params={"K": 3.0, "d": 0.4, "r": 0.8})
def rosenzweig(t, u, p):
    """Prey N and a <b>hungry</b> predator P."""
    N, P = u
    eaten = 2.5 * N * P / (1 + N)
    return p.r * N * (1 - N / p.K) - eaten, 0.5 * eaten - p.d * P


@model(states={"x": 1.0})
def crash(t, u, p):
    os._exit(7)


@model(states={"x": 1.0})
def stall(t, u, p):
    time.sleep(600)


@model(states={"x": 1.0, "y": 1.0})
def too_short(t, u, p):
    return (-u.x,)


@model(states={"x": np.ones(100)}, params={"A": np.eye(100), "r": 1.0}, labels={"r": "growth"})
def community(t, u, p):
    return u.x * (p.r - p.A @ u.x)
