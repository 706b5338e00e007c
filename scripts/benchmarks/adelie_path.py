"""Times one path of adelie, which needs an environment of its own, and prints the seconds.

python scripts/benchmarks/adelie_path.py FAMILY FILE.npz
"""

import sys
import time

import adelie as ad
import numpy as np

family, saved = sys.argv[1], np.load(sys.argv[2])
X, y, settings = np.asfortranarray(saved["X"], np.float64), saved["y"], {}
events, levels = saved.get("event"), saved.get("levels")
start = time.perf_counter()
if levels is None:
    X -= X.mean(axis=0)
    X /= X.std(axis=0)
else:  # A factor is a group of implicit indicators.
    X = ad.matrix.one_hot(X, levels, n_threads=2)
    settings = {"groups": X.groups}
losses = {
    "gaussian": lambda: ad.glm.gaussian(y),
    "binomial": lambda: ad.glm.binomial(y),
    "poisson": lambda: ad.glm.poisson(y),
    "multinomial": lambda: ad.glm.multinomial(np.eye(int(y.max()) + 1)[y.astype(int)]),
    "cox": lambda: ad.glm.cox(np.zeros(len(y)), y, events),
}
ad.grpnet(X, losses[family](), n_threads=2, progress_bar=False, **settings)
print(time.perf_counter() - start)
