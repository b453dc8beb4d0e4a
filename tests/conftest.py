import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import spatialbayes as sb

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
threadpool_limits(1)  # the workers already fill the cores

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data that may not be bundled."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared/data is absent")
    return SHARED / "data"


@pytest.fixture(scope="session")
def reference(shared_data):
    """Values that independent R packages computed on those data."""
    return lambda name: json.loads((SHARED / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def olinda():
    return sb.datasets.load("olinda")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def meuse(shared_data):
    data = sb.data.points(shared_data / "meuse" / "points.csv", crs="EPSG:28992")
    return data.assign(log_zinc=np.log(data["zinc"]), log_lead=np.log(data["lead"]))


@pytest.fixture(scope="session")
def meuse_cells(reference):
    """The cells at which the reference predicts."""
    return sb.data.points(pd.DataFrame(reference("meuse")["prediction_cells"]), crs="EPSG:28992")
