from sweeps import around_equilibrium, model


@model(
    states={"x": 2, "y": 1, "z": 2},
    params={
        "r": 12, "k": 0.5, "l": 0.5, "alpha": 1, "beta": 1, "p": 4, "q": 4, "m": 1, "n": 1,
        "b": 1, "c": 1, "d": 0.25, "delta": 0.75, "h": 0.5, "mu": 0.5, "rho": 0.1, "sigma": 0.1,
        "sigma1": 0, "sigma2": 0, "sigma3": 0,
    },
    noise=around_equilibrium("sigma1", "sigma2", "sigma3"),
)  # fmt: skip
def two_predators(t, u, p):
    """Prey x, afraid of two competing predators y and z.

    D. Mukherjee, "Effect of fear on a two predator-one prey model in deterministic and
    fluctuating environment". `sigma` is competition; `sigma1` to `sigma3` are noise.
    """
    x, y, z = u
    by_y = p.p / (1 + p.m * x)
    by_z = p.q / (1 + p.n * x)
    return (
        x * (p.r / (1 + p.k * y + p.l * z) - p.alpha - p.beta * x - by_y * y - by_z * z),
        y * (-p.d + p.b * by_y * x - p.delta * y - p.rho * z),
        z * (-p.h + p.c * by_z * x - p.sigma * y - p.mu * z),
    )
