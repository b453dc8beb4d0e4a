"""A fitted model, and the calls that make one: ``sb.fit`` and ``sb.load``."""

import pymc as pm

from spatialbayes.criticism.checks import Checks
from spatialbayes.criticism.folds import Folds
from spatialbayes.criticism.loo import Loo
from spatialbayes.errors import FitWarning, choose, warn, whole_number
from spatialbayes.files import Target
from spatialbayes.fitting import storage
from spatialbayes.inference import cross_validation
from spatialbayes.inference.cross_validation import CrossValidation
from spatialbayes.inference.nuts import sampling
from spatialbayes.inference.nuts.compilation import compile_model
from spatialbayes.inference.parallel import executors
from spatialbayes.inference.parallel.executors import Executor
from spatialbayes.inference.posterior import Posterior
from spatialbayes.models.base import KINDS, rebuilt
from spatialbayes.outputs.descriptions import equations_html
from spatialbayes.report import page, tables
from spatialbayes.report.plots.posterior import FitPlots


class Fit(Posterior):
    """Posterior draws with their model and data. ``sb.fit`` and ``sb.load`` make one.

    Attributes
    ----------
    idata
        The ArviZ ``DataTree``.
    """

    @property
    def plot(self) -> FitPlots:
        """Figures, such as ``fit.plot.map("population")``."""
        return FitPlots(self)

    def loo(
        self, *, refit: bool | int = False, progress: bool = True, executor: Executor = None
    ) -> Loo:
        """Leave-one-out cross-validation, as ArviZ's result. Its ``unit`` says what is left out.

        It uses each observation's density given all the others, with any latent effect of its own
        integrated out, and so measures interpolation among close neighbours.

        Parameters
        ----------
        refit
            Whether to fit again without each observation whose Pareto k is too high. True allows
            20 such fits; a number allows that many, for the worst.
        executor
            A ``concurrent.futures.Executor`` or a dask ``Client`` to run those fits on.
        """
        executors.require(executor)
        most = 20 * refit if isinstance(refit, bool) else whole_number("refit", refit, 0)
        wanted = self._pointwise.doubtful[:most].tolist()
        self._refitted |= cross_validation.leave_out(
            self, [u for u in wanted if u not in self._refitted], progress, executor
        )
        return self._pointwise.loo({u: self._refitted[u] for u in wanted if u in self._refitted})

    def cross_validate(
        self,
        folds: Folds = 5,
        buffer: float = 0.0,
        *,
        future: int | None = None,
        progress: bool = True,
        executor: Executor = None,
    ) -> CrossValidation:
        """Refit without each spatial block and predict it: elpd, RMSE, CRPS and coverage.

        Parameters
        ----------
        folds
            A number of compact blocks with equally many places, or your own labels as a column's
            name or a DataArray. The time column leaves out whole times.
        buffer
            Also hides the responses within this distance of a block, in the units of the
            coordinates, or km for degrees. Areas stand at their centroids.
        future
            In place of folds, predicts each of this many last times from the earlier ones alone.
        executor
            A ``concurrent.futures.Executor`` or a dask ``Client`` to run the folds on.
        """
        executors.require(executor)
        return cross_validation.cross_validate(self, folds, buffer, progress, executor, future)

    def report(self, path: Target) -> None:
        """Write one self-contained HTML page with the model, summary, checks, maps and methods."""
        page.write(self, path, page.figures(self))

    def save(self, path: Target) -> None:
        """Write the draws, data and model description to one netCDF file."""
        specification = self._specification
        header = {
            "model": specification.kind,
            "arguments": specification.arguments,
            "priors": {name: prior.to_dict() for name, prior in specification.priors.items()},
            "sampling": self._record,
            "axes": specification.axes,
        }
        storage.write(path, self.idata, specification.data, header)

    def _repr_html_(self) -> str:
        specification, found = self._specification, self.check()
        remarks = Checks([check for check in found if check.status != "pass"])
        failed = "<b>The draws failed their checks.</b>"
        state = "The draws passed their checks." if found.ok else failed
        equations = equations_html(specification.describe())
        head = f"<b>{specification.title}</b>{equations}{tables.to_html(self.summary())}"
        return f"{head}<p>{state}</p>{remarks._repr_html_()}"


def fit(
    model: pm.Model,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    *,
    target_accept: float | None = None,
) -> Fit:
    """Sample a model's posterior with nutpie's NUTS, and warn if the result fails a check.

    If a small model fails its checks at the default settings, its chains are extended and thinned.
    After a divergence it is sampled afresh instead, with shorter steps.

    Ctrl-C stops early and returns the draws made so far, marked as interrupted.

    Parameters
    ----------
    draws, tune
        Kept and warm-up draws per chain. The default warm-up depends on the model.
    cores
        The most chains to run at once. It does not change the result. Default: all cores.
    seed
        The same seed gives the same draws. Without one, a seed is drawn and recorded.
    target_accept
        Raise it towards 1 for shorter steps if there are divergences.
    """
    settings = sampling.chosen(model, draws, tune, chains, target_accept)
    seed = sampling.seed_from(seed)
    cores = None if cores is None else whole_number("cores", cores)
    retry = tune is None and target_accept is None
    drawn = sampling.sample(
        model, compile_model(model, progress), settings, seed, cores, progress, retry
    )
    result = Fit(drawn.idata, drawn._specification, drawn._record, model)
    vars(result).update(vars(drawn))  # keeps any checks that were run to decide on a second attempt
    try:
        serious = [check for check in result.check() if check.status in ("warn", "fail")]
        doubts = [f"{check.name}: {check.message} {check.advice}" for check in serious]
    except KeyboardInterrupt:  # the draws that were finished are still worth having
        doubts = ["Interrupted before the checks were done. Run fit.check() before you use it."]
    if doubts:
        warn("\n".join(doubts), FitWarning)
    return result


def load(path: Target) -> Fit:
    """Open a fit that ``fit.save`` wrote, in this release or an earlier one."""
    idata, data, header = storage.read(path)
    kind = KINDS[choose("model", header["model"], KINDS)]
    specification = rebuilt(kind, data, header["priors"], header["arguments"], header["axes"])
    return Fit(idata, specification, header["sampling"])
