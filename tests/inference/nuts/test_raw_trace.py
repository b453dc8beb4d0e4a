"""Our reading of nutpie's trace, against its own."""

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from spatialbayes.inference.nuts import raw_trace


def half_plane(x):
    """Its edge makes some draws diverge, and only those have a value in some columns."""
    return (-0.5 * float(x @ x) if x[0] > -1 else -np.inf), -x


def test_draws_and_statistics_are_nutpies():
    kinds = [np.dtype(float)], [(3,)], ["x"]
    model = from_pyfunc(
        3,
        lambda: half_plane,
        lambda *_: lambda x: {"x": x.copy()},
        *kinds,
        make_initial_point_fn=lambda _: np.ones(3),
    )
    settings = {"chains": 2, "tune": 50, "draws": 80, "seed": 1, "progress_bar": False}
    theirs = nutpie.sample(model, **settings)
    sampler = nutpie.sample(model, **settings, blocking=False, return_raw_trace=True)
    chains = raw_trace.read(sampler.wait())
    np.testing.assert_array_equal([chain.values for chain in chains], theirs["posterior"]["x"])
    assert theirs["sample_stats"]["diverging"].any()
    for name, part in {"warmup_sample_stats": slice(0, 50), "sample_stats": slice(50, 130)}.items():
        ours = raw_trace.statistics(chains, part, sampler._settings)
        expected = theirs[name].to_dataset()
        xr.testing.assert_equal(
            ours, expected.drop_vars(["divergence_message", "tuning"], errors="ignore")
        )
