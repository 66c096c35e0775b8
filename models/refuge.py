from sweeps import model


@model(
    states={"N": 70, "P1": 70, "P2": 70},
    params={
        "b": 0.4, "d": 0.2, "s": 0.0009, "b1": 0.05, "alpha1": 0.002, "b2": 0.05, "alpha2": 0.002,
        "gamma": 0.002, "c1": 0.1, "c2": 0.1, "e1": 0.002, "e2": 0.002, "m1": 0.6, "m2": 0.6,
        "lambda3": 0.1, "lambda4": 0.1,
    },
)  # fmt: skip
def refuge(t, u, p):
    """Prey N with refuges (m1, m2) from, and fear (e1, e2) of, predators P1 and P2.

    M. Al-Moqbali, I. M. Elmojtaba and N. Al-Salti, "Effect of predators' behavior on
    prey-predator interaction".
    """
    N, P1, P2 = u
    F1 = p.b1 * (1 - p.m1) * N / (1 + p.alpha1 * N)
    F2 = p.b2 * (1 - p.m2) * N / (1 + p.alpha2 * N + p.gamma * P2)
    return (
        N * (p.b / (1 + p.e1 * P1 + p.e2 * P2) - p.d - p.s * N) - F1 * P1 - F2 * P2,
        P1 * (p.lambda3 * F1 - p.c1),
        P2 * (p.lambda4 * F2 - p.c2),
    )
