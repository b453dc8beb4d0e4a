"""The settings of NUTS that suit a mixed model. docs/methods.md lists them."""

from collections.abc import Sequence
from typing import Any

from spatialbayes.latent.regression import Regression
from spatialbayes.latent.terms.graph_field import FIELDS
from spatialbayes.models.base import MANY_EFFECTS, SHORT_PATHS
from spatialbayes.models.glmm.outcomes import Outcome
from spatialbayes.numerics.gp.covariances import SHAPES


def sampler_settings(
    regressions: Sequence[Regression], first: Outcome, serial: bool
) -> dict[str, Any]:
    if serial:
        return {"tune": 150, "maxdepth": SHORT_PATHS}
    structure, count = first.main.structure, len(first.scored.rows)
    size = sum(effect.field.size for own in regressions for effect in own.effects)
    innovations = sum(e.field.size for own in regressions if own.whitened for e in own.effects)
    # A scale drags thousands of innovations along, and gains more from fresh momenta than from
    # longer paths.
    if innovations > 3000 and count >= 1000:
        return {"tune": 200, "thin": 2}
    if structure.layout and structure.time:
        return {"target_accept": 0.9, "tune": 300, "thin": 2}
    alone = sum(len(own.terms) for own in regressions) == 1 and not structure.time
    at_points = structure.field in SHAPES
    tabulated = alone and at_points and not innovations and not first.main.family.parameters
    if tabulated and 200 <= size < MANY_EFFECTS:
        # Its coordinates follow both scales, so it is nearly normal even at this size.
        return {"target_accept": 0.9, "tune": 200, "exact_normal_trajectory": True}
    # Small maps leave scales uncertain, which needs shorter steps; a range does so most.
    plain = alone and structure.field in FIELDS and first.family in ("poisson", "gaussian")
    small, cautious = count < (250 if plain else 1000), 0.95 if innovations and at_points else 0.9
    # A dispersion that may vanish makes a funnel, in which exact steps are long enough to diverge.
    small |= bool(first.main.family.parameters) and MANY_EFFECTS <= size < 10_000
    slow = structure.field == "bym2" and structure.time and not structure.eigenbasis
    return {"target_accept": cautious if small else 0.8, "thin": 4 if slow else 1}
