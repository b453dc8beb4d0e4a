import doctest

import numpy as np
import pandas as pd
import pytest

import spatialbayes as sb
from spatialbayes.models.base import KINDS


@pytest.mark.parametrize("name", KINDS)
def test_the_example_in_each_factory_runs(name):
    (example,) = doctest.DocTestFinder().find(
        getattr(sb.models, name), globs={"sb": sb, "np": np, "pd": pd}
    )
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed
