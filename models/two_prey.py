from sweeps import model


@model(
    states={"x1": 1, "x2": 1, "y": 1},
    params={
        "r1": 12, "r2": 2, "k1": 0, "k2": 0, "alpha": 5, "beta": 1, "eps0": 1.6, "mu0": 0.01,
        "m": 1, "n": 1, "c1": 1, "c2": 1, "d": 1, "h": 0.001,
    },
)  # fmt: skip
def two_prey(t, u, p):
    """Competing prey x1 and x2, afraid (k1, k2) of one predator y.

    Jambura Journal of Biomathematics 2(1), June 2021.
    """
    x1, x2, y = u
    f = p.eps0 / (1 + p.k1 * p.m)
    g = p.mu0 / (1 + p.k2 * p.n)
    return (
        x1 * (p.r1 / (1 + p.k1 * y) - x1 - p.alpha * x2 - f * y),
        x2 * (p.r2 / (1 + p.k2 * y) - p.beta * x1 - x2 - g * y),
        y * (-p.d + p.c1 * f * x1 + p.c2 * g * x2 - p.h * y),
    )
