import numpy as np
import pandas as pd
import pytest

import pcdist


@pytest.fixture(scope="session")
def awkward_names():
    """Names that mean something in HTML, JavaScript, TeX, a spreadsheet or a terminal."""
    return [
        "</script><script>document.title='run'</script>",
        "<img src=x onerror=\"document.title='run'\">",
        r"$\frac{a}{$ & {{ 7 * 7 }}",
        "=1+1 基因\x1b[31m",
    ]


@pytest.fixture(scope="session")
def awkward_frame(awkward_names):
    """The awkward columns are the true ones. `echo` follows the first, and `twin` copies it."""
    generator = np.random.default_rng(0)
    X = generator.standard_normal((400, 120))
    frame = pd.DataFrame(X, columns=[*awkward_names, *(f"gene{j}" for j in range(4, 120))])
    return frame.assign(
        echo=X[:, 0] + generator.standard_normal(400),
        twin=2 * X[:, 0],
        flat=1.0,
        y=X[:, :4] @ [2, 1.5, 1, 0.7] + generator.standard_normal(400),
    )


@pytest.fixture(scope="session")
def results(awkward_frame):
    return {
        "select": pcdist.select(awkward_frame, alpha=0.001),
        "path": pcdist.path(awkward_frame, alphas=[1e-4, 0.001], folds=3),
        "stability": pcdist.stability(awkward_frame, alpha=0.001, pairs=2),
        "fit": pcdist.fit(awkward_frame, alpha=0.001, adjust="gene5"),
    }


@pytest.fixture(scope="session")
def terms(awkward_names):
    """The awkward columns act as a line, a curve, a factor, and a line whose gaps matter."""
    generator = np.random.default_rng(0)
    x, code = generator.standard_normal((4, 1500)), generator.integers(3, size=1500)
    gaps = generator.random(1500) < 0.2
    labels = np.array(["=low", r"$\frac{$", "<b>high</b>"])[code]
    kept = x[0], x[1], labels, np.where(gaps, np.nan, x[2])
    y = 0.3 * x[0] + x[1] ** 2 + code + np.where(gaps, 2, x[2]) + generator.normal(0, 0.5, 1500)
    frame = pd.DataFrame(dict(zip(awkward_names, kept, strict=True)))
    others = {"noise": x[3, ::-1], "flat": 1.0, "id": [f"p{i}" for i in range(1500)], "y": y}
    return pcdist.select(frame.assign(**others), auto=True)
