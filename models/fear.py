from sweeps import model


def eaten(u, p):
    """The prey taken in unit time by all of y, and by all of z."""
    x, y, z = u
    return (
        p.p * (1 - p.m1) / (1 + p.m * x) * x * y,
        p.q * (1 - p.m2) / (1 + p.n * x + p.gamma * z) * x * z,
    )


@model(
    states={"x": 2, "y": 1, "z": 2},
    params={
        "r": 12, "k": 0.5, "l": 0.5, "alpha": 1, "s": 1, "p": 4, "q": 4, "m": 1, "n": 1,
        "b": 1, "c": 1, "d": 0.25, "delta": 0.75, "h": 0.5, "mu": 0.5, "rho": 0.1, "sigma": 0.1,
        "m1": 0, "m2": 0, "gamma": 0, "tau": 0,
    },
    delays=("tau",),
)  # fmt: skip
def fear(t, u, p, past):
    """Prey x and predators y and z, with fear (k, l), crowding (s), refuges (m1, m2) and delay.

    It joins the fear of two_predators, the refuges of refuge and the gestation delay of
    delayed_predator. At its defaults it is two_predators.
    """
    x, y, z = u
    by_y, by_z = eaten(u, p)
    fed_y, fed_z = eaten(past.tau, p)
    return (
        x * (p.r / (1 + p.k * y + p.l * z) - p.alpha - p.s * x) - by_y - by_z,
        p.b * fed_y - y * (p.d + p.delta * y + p.rho * z),
        p.c * fed_z - z * (p.h + p.sigma * y + p.mu * z),
    )
