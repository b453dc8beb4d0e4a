import numpy as np
import pandas as pd
import pytest
from invented_draws import invented_fit

import spatialbayes as sb
from spatialbayes.report.tables import formatted


def effects(unit, sign=1):
    """Of one posterior, with its covariate in this unit."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(30, 3)), columns=["x", "y", "dose"])
    data = sb.data.points(table.assign(n=rng.poisson(3, 30), dose=table["dose"] * unit), crs=3857)
    coef = rng.normal(0.6, 0.1, (50, 2)) * [1, sign / unit]
    return invented_fit(sb.models.glmm(data, "n ~ dose", field=None), 50, coef=coef).effects()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ratio_that_would_overflow_is_per_a_smaller_step(sign):
    tiny, plain = effects(1e-5, sign), effects(1.0, sign)
    assert [*tiny.pop("measure"), *plain.pop("measure")] == ["rate ratio per 1e-05", "rate ratio"]
    np.testing.assert_allclose(tiny, plain)


def test_a_huge_ratio_is_written_with_an_exponent():
    table = effects(0.003)
    assert formatted(table)["median"].item() == f"{table['median'].item():.4g}"
