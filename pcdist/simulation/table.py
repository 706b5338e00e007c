"""A small simulated table of the kind that people have: labels, gaps, a curve, and bystanders."""

import numpy as np
import pandas as pd

TRUE = ("area", "district", "built", "energy")


def rents(n: int = 3000) -> pd.DataFrame:
    """Draw flats and their rents, which depend on the columns in `TRUE` and on no other.

    Rent rises with the logarithm of the area, is lowest for buildings of the 1970s, and is lower
    where the energy use was left out. Rooms and parking only go with the area and the district.

    >>> rents(5).shape
    (5, 10)
    """
    random = np.random.RandomState(1)  # NumPy never changes this generator's stream.
    districts = {"Centre": 260, "Harbour": 140, "Old Town": 200, "Park": 60, "Station": -40}
    district = random.choice(list(districts), n, p=[0.15, 0.2, 0.1, 0.3, 0.25])
    area, built = random.lognormal(4.2, 0.4, n), random.randint(1900, 2025, n)
    energy, withheld = random.gamma(9, 15, n), random.random_sample(n) < 0.2
    premium = pd.Series(district).map(districts).to_numpy()
    rent = 600 * np.log(area) - 1500 + premium + 2.5 * np.abs(built - 1975) - 0.6 * energy
    return pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "area": area.round(),
            "rooms": np.maximum(area / 25 + random.normal(0, 0.6, n), 1).round(),
            "district": district,
            "built": built,
            "energy": np.where(withheld, np.nan, energy.round()),
            "floor": random.poisson(2, n),
            "heating": random.choice(["gas", "oil", "electric", ""], n, p=[0.5, 0.2, 0.2, 0.1]),
            "parking": np.where(random.normal(premium, 150) < 100, "yes", "no"),
            "rent": (rent - 70 * withheld + random.normal(0, 120, n)).round(),
        }
    )
