"""The methods of a Stan fit that draw. The drawing itself is done in `plots`."""

from typing import TYPE_CHECKING, Any

from ..._seam import upward
from ..._types import Seed
from ..posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    fit: Posterior, pars: Any = None, plotfun: str = "hist", fill: Any = "steelblue4", *, ax: Any = None
) -> "Figure":
    """Plot posterior distributions, or checks of the sampler.

    Parameters
    ----------
    pars : str or list of str, optional
        The parameters, as in `as_matrix`. By default those of the summary.
    plotfun : {"hist", "dens", "trace", "ac", "rhat", "ess"}
        A histogram, density, trace or autocorrelation function for each parameter, or one panel of
        R-hat or of effective sample sizes.
    fill : colour
        A Matplotlib colour, for histograms and densities.
    ax : Axes, optional
        Where to draw, if the figure has one panel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return upward("plots.parameters", "plot_parameters")(fit, pars, plotfun, fill, ax)


def plot_map(
    fit: Posterior,
    what: str = "fitted",
    shape: Any = None,
    *,
    threshold: float | None = None,
    rates: bool = True,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
    time: Any = None,
    outcome: Any = None,
    per: float | None = None,
    age: str | None = None,
    standard: Any = None,
    scheme: str | None = None,
    k: int = 5,
) -> "Figure":
    """Map a result.

    Parameters
    ----------
    what : {"fitted", "spatial", "residuals", "uncertainty", "exceedance"}
        The posterior mean of one of the first three, the posterior sd of the fitted values, or the
        probability that they are above `threshold`.
    shape : GeoDataFrame or GeoSeries, optional
        The areas, matched by index. By default those of the data.
    threshold : float, optional
        On the scale of `fitted`, or for `per` people if that is given. For fitted values it is the middle of
        a diverging colour scale.
    rates : bool
        As in `fitted`.
    cmap : str or Colormap, optional
    limits : (float, float), optional
        The ends of the colour scale, in the unit of `threshold`.
    ax : Axes, optional
    time, outcome : value or list, optional
        The panels to draw, on one scale. By default all, up to 36.
    per : float, optional
        The number of people that rates refer to. By default it follows from the offset.
    age, standard : optional
        The column of age groups and the standard population, as in `aggregate`, for age-standardised rates.
        Without them, the rows of an area are pooled into a crude rate.
    scheme : str, optional
        A scheme of mapclassify, such as "quantiles", for classes in place of a continuous scale.
    k : int
        The number of classes.

    Returns
    -------
    matplotlib.figure.Figure
    """
    options = {"time": time, "outcome": outcome, "per": per, "scheme": scheme, "k": k}
    draw = upward("plots.posterior", "plot_map")
    return draw(
        fit,
        what,
        shape,
        threshold,
        rates,
        ax,
        cmap=cmap,
        limits=limits,
        age=age,
        standard=standard,
        **options,
    )


def plot_trend(
    fit: Posterior,
    areas: Any = None,
    *,
    outcome: Any = None,
    per: float | None = None,
    age: str | None = None,
    standard: Any = None,
    ax: Any = None,
) -> "Figure":
    """Plot fitted values over time, with 95% bands.

    Parameters
    ----------
    areas : id or list of ids, optional
        A line for each. By default one line for the whole map.
    outcome, per, age, standard
        As in `plot_map`.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    return upward("plots.effects", "plot_trend")(
        fit, areas, outcome=outcome, per=per, age=age, standard=standard, ax=ax
    )


def plot_effect(
    fit: Posterior, name: str, shape: Any = None, *, time: Any = None, outcome: Any = None, ax: Any = None
) -> "Figure":
    """Plot the effects of one term: as maps if its levels are areas, and else along its levels.

    A smooth is drawn with its 95% band, over a rug of the data.

    Parameters
    ----------
    name : str
        As in `effect`.
    shape, time, outcome
        As in `plot_map`.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    return upward("plots.effects", "plot_effect")(fit, name, shape, time=time, outcome=outcome, ax=ax)


def plot_predictive(
    fit: Posterior, S: int | None = None, *, rates: bool = True, seed: Seed = None, ax: Any = None
) -> "Figure":
    """Plot the cumulative distribution of the outcome over those of data simulated from the model.

    Missing outcomes are left out. With censoring, observed and simulated counts within the censored
    range are all drawn at its upper end.

    Parameters
    ----------
    S : int, optional
        The number of simulated data sets; by default 50.
    rates : bool
        Whether to divide counts by their exposure or trials.
    seed : int or Generator, optional
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    return upward("plots.posterior", "plot_predictive")(fit, S, rates, seed, ax)
