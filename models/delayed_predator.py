from sweeps import around_equilibrium, model


@model(
    states={"x": 0.5, "y": 0.5, "z": 0.5},
    params={
        "r1": 0.625, "k1": 10, "a13": 2.036, "r2": 1.228, "k2": 10, "a23": 4, "d": 1.5,
        "a33": 0.15, "a31": 0.112, "a32": 2.02, "tau": 0, "sigma1": 0, "sigma2": 0, "sigma3": 0,
    },
    delays=("tau",),
    noise=around_equilibrium("sigma1", "sigma2", "sigma3"),
)  # fmt: skip
def delayed_predator(t, u, p, past):
    """Prey x and y, and a predator z with a gestation delay tau.

    K. Shiva Reddy and co-authors, 2016. `k1` and `k2` are carrying capacities.
    """
    x, y, z = u
    then = past.tau
    return (
        x * (p.r1 * (1 - x / p.k1) - p.a13 * z),
        y * (p.r2 * (1 - y / p.k2) - p.a23 * z),
        then.z * (p.a31 * then.x + p.a32 * then.y) - z * (p.d + p.a33 * z),
    )
