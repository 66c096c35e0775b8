from sweeps import model, proportional


@model(
    states={"x": 0.6, "y": 0.3, "z": 0.1},
    params={
        "k": 1, "d1": 0.5, "b1": 0.5, "d2": 0.5, "b2": 0.5, "r": 3, "c": 1, "alpha": 1, "d": 1.25,
        "sigma1": 0, "sigma2": 0, "sigma3": 0,
    },
    noise=proportional("sigma1", "sigma2", "sigma3"),
)  # fmt: skip
def food_chain(t, u, p):
    """A chain in which y eats x and z eats y, with fear (alpha) and proportional noise.

    D. Mukherjee and P. Das, "Stochastic dynamics of a simple food chain model with fear effect",
    2021. `sigma1` to `sigma3` are standard deviations, not variances.
    """
    x, y, z = u
    return (
        x * (1 - x - y),
        y * (p.k - p.d1 * y - z + p.b1 * x),
        z * (p.r / (1 + p.c * p.alpha) - p.d - p.d2 * z + p.b2 * y),
    )
