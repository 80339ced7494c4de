"""The prox kernels beside other implementations. The floor is a plain copy of the input."""

from collections.abc import Callable, Iterator

import numpy as np
from harness import Outcome, fastest, installed

import proxcy

Operator = Callable[[np.ndarray], np.ndarray]


def _projections(simplex: bool) -> dict[str, Operator]:
    peers: dict[str, Operator] = {}
    if installed("spams"):
        from spams import sparseProject

        def project(x: np.ndarray) -> np.ndarray:
            columns = np.asfortranarray(x.reshape(-1, x.shape[-1]).T)
            return sparseProject(columns, thrs=1.0, mode=1, pos=simplex).T.reshape(x.shape)

        peers["spams"] = project
    if simplex and installed("ot"):
        from ot.utils import proj_simplex

        peers["pot"] = lambda x: proj_simplex(x.T).T
    return peers


def _denoisers() -> dict[str, Operator]:
    if not installed("TVDCondat2013"):
        return {}
    from TVDCondat2013 import tvd_2013, tvd_2017

    return {"condat-2013": lambda x: tvd_2013(x, 5.0), "condat-2017": lambda x: tvd_2017(x, 5.0)}


def kernels(wanted: str) -> Iterator[Outcome]:
    rng = np.random.default_rng(1)
    long, batch = rng.standard_normal(10**6), rng.standard_normal((10000, 100))
    walk = long + rng.standard_normal(10**6).cumsum() / 10
    shrinking: dict[str, Operator] = {
        "proxcy": lambda x: proxcy.soft_threshold(x, 0.5),
        "numpy": lambda x: x - np.clip(x, -0.5, 0.5),
    }
    clipping: dict[str, Operator] = {
        "proxcy": lambda x: proxcy.project_box(x, -0.5, 0.5),
        "numpy": lambda x: np.clip(x, -0.5, 0.5),
    }
    simplex = {"proxcy": proxcy.project_simplex} | _projections(simplex=True)
    ball = {"proxcy": proxcy.project_l1_ball} | _projections(simplex=False)
    variation = {"proxcy": proxcy.functions.TotalVariation(5.0).prox} | _denoisers()
    for title, x, field in [
        ("soft_threshold 1e6", long, shrinking),
        ("soft_threshold 100", batch[0], shrinking),
        ("project_box 1e6", long, clipping),
        ("project_simplex 1e6", long, simplex),
        ("project_simplex 10000 x 100", batch, simplex),
        ("project_l1_ball 1e6", long, ball),
        ("total variation 1e6", walk, variation),
    ]:
        if wanted in title:
            outcome, ours = Outcome(title, floor=fastest(x.copy)[0]), field["proxcy"](x)
            for name, operator in field.items():
                outcome.seconds[name], result = fastest(lambda f=operator, x=x: f(x))
                np.testing.assert_allclose(result, ours, atol=1e-8, err_msg=f"{title}: {name}")
            print(outcome, flush=True)
            yield outcome
