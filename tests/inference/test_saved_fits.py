"""Fits saved by earlier releases must open whole. Never regenerate a fixture."""

import json
from pathlib import Path

import numpy as np
import pytest

import spatialbayes as sb
from spatialbayes.inference.storage import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_every_model_has_a_fixture_of_the_current_format():
    assert {path.stem for path in FIXTURES.glob(f"v{FORMAT_VERSION}/*.nc")} >= set(sb.models._KINDS)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("v*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_fit_gives_what_it_gave_when_saved(path, tmp_path):
    fit, recorded = sb.load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.summary()["mean"].to_dict() == pytest.approx(recorded["means"])
    for target, total in recorded["predicted_totals"].items():
        assert np.abs(fit.predict(target=target)["mean"]).sum() == pytest.approx(total)
    assert fit.check()["ess"].status == "fail"  # they hold few draws
    if not fit._specification.composite:
        assert -8 < fit.log_likelihood()["response"].mean(skipna=False) < 4
    assert set(sb.simulate(fit.model, seed=1)) == set(fit.data)
    fit.report(tmp_path / "report.html")
    assert "failed its checks" in (tmp_path / "report.html").read_text()
