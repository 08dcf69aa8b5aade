import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    """Forty counties of twenty rows. The effect is 1, and a fifth of the treatments are unknown."""
    random = np.random.default_rng(0)
    county = np.arange(800) // 20
    x, taste, noise = random.standard_normal((3, 800))
    offer = random.integers(2, size=800)
    insured = (2 * offer - 1 + taste > 0).astype(float)
    return pd.DataFrame(
        {
            "wage": 10 + insured + x + taste + random.standard_normal(40)[county] + noise,
            "insured": np.where(random.random(800) < 0.2, np.nan, insured),
            "offer": offer,
            "x": x,
            "age": random.integers(18, 100, size=800),
            "county": county + 1001,
            "region": np.array(["North", "São Tomé", "St. Louis", "West"])[county % 4],
            "pweight": random.uniform(0.5, 3, size=800),
        }
    )
