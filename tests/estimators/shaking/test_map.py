"""The public `ShakingMap`, on a small network."""

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from fieldcast.estimators import (
    Exponential,
    GaussianVariable,
    LognormalVariable,
    MixedCokriging,
    Nugget,
    ShakingMap,
)
from fieldcast.estimators.shaking.attenuation import rupture_distance, terms
from fieldcast.estimators.shaking.measures import INTENSITY, MEASURES, PGA

RNG = np.random.default_rng(0)
POINTS, TARGETS = RNG.uniform(-50e3, 50e3, (24, 2)), RNG.uniform(-30e3, 30e3, (15, 2))
PEAKS = 30e3 / np.hypot(np.hypot(*POINTS.T), 10e3) * np.exp(RNG.uniform(-0.3, 0.3, 24))
INTENSITIES = 4.2 + 0.87 * np.log(PEAKS)
SOURCE = {"hypocentre": (0, 0, 10e3), "magnitude": 6}
ODD = np.arange(24) % 2 == 1


@pytest.fixture(scope="module")
def fitted():
    """Half of the stations give PGA, and the others intensity."""
    peaks = {"pga": np.where(ODD, PEAKS, np.nan), "intensity": np.ma.array(INTENSITIES, mask=ODD)}
    return ShakingMap(POINTS).fit(peaks, **SOURCE)


def test_it_agrees_with_dense_cokriging_about_its_fitted_trend(fitted):
    posterior = fitted._posterior
    (long, short, site), plane = posterior.covariance.sills, posterior.covariance.metric / 1000

    def trend(metres):
        return posterior.trend.mean @ terms(rupture_distance(posterior.lines, metres / 1000)).T

    def shape(a, b):
        return Exponential(1, long[a, b]) + Exponential(1 / 8, short[a, b])

    own = {k: shape(k, k) + Nugget(site[k, k]) for k in (PGA, INTENSITY)}
    cross = shape(PGA, INTENSITY)
    correlation = cross.sill() / np.sqrt(own[PGA].sill() * own[INTENSITY].sill())
    dense = MixedCokriging(
        {"pga": LognormalVariable(0, own[PGA]), "intensity": GaussianVariable(0, own[INTENSITY])},
        {("pga", "intensity"): (correlation, cross)},
    )
    for i, levels in enumerate(trend(POINTS).T):
        if ODD[i]:
            dense.update("pga", POINTS[i] @ plane, PEAKS[i] / np.exp(levels[PGA]))
        else:
            dense.update("intensity", POINTS[i] @ plane, INTENSITIES[i] - levels[INTENSITY])

    found = fitted.at(TARGETS)
    for k, to_level in ((PGA, np.log), (INTENSITY, np.asarray)):
        exact, ours = dense.gaussian(MEASURES[k], TARGETS @ plane), found[MEASURES[k]]
        level = to_level(ours["median"])
        np.testing.assert_allclose(level, trend(TARGETS)[k] + exact.mean, atol=1e-6)
        # The map scales the variance to the stations' scatter, and adds that of its trend.
        std = (to_level(ours["q95"]) - level) / norm.ppf(0.95)
        ratio = std / (np.sqrt(posterior.scale[k]) * exact.std)
        assert ((ratio > 1) & (ratio < 1.2)).all()


def test_the_statistics_are_those_of_a_lognormal_or_a_gaussian(fitted):
    found = fitted.at(TARGETS)
    assert tuple(found) == MEASURES
    for name, ours in found.items():
        if name == "intensity":
            law = norm(ours["median"], ours["std"])
        else:
            law = lognorm(np.log(ours["q95"] / ours["median"]) / norm.ppf(0.95), 0, ours["median"])
        exact = [law.mean(), law.std(), *law.interval(0.9)]
        np.testing.assert_allclose([ours[key] for key in ("mean", "std", "q05", "q95")], exact)


def test_a_grid_has_a_row_for_each_y_and_matches_the_same_places(fitted):
    x, y = np.linspace(-40e3, 40e3, 50), np.linspace(30e3, -30e3, 35)
    grid, places = fitted.on_grid(x, y), fitted.at(np.stack(np.meshgrid(x, y), axis=-1))
    for name in ("pga", "intensity"):
        assert grid[name]["median"].shape == (35, 50)
        np.testing.assert_allclose(grid[name]["median"], places[name]["median"], rtol=1e-3)
        np.testing.assert_allclose(grid[name]["std"], places[name]["std"], rtol=0.15)


def test_results_take_the_shape_of_the_targets(fitted):
    for shape in ((), (0,), (3, 1)):
        assert fitted.at(np.zeros((*shape, 2)), vs30=300)["si"]["q05"].shape == shape


def test_a_false_origin_of_the_coordinates_changes_nothing():
    here, there = (
        ShakingMap(POINTS + shift).fit({"pga": PEAKS}, hypocentre=shift).at(TARGETS + shift)
        for shift in ([0, 0], [500e3, 4000e3])
    )
    np.testing.assert_allclose(there["pga"]["median"], here["pga"]["median"], rtol=1e-3)


def test_a_second_fit_forgets_the_first_and_one_reading_gives_a_wide_map():
    one = {"pga": np.where(np.arange(24) == 3, PEAKS, np.nan)}
    again = ShakingMap(POINTS).fit({"intensity": INTENSITIES}, **SOURCE).fit(one).at(TARGETS)
    np.testing.assert_equal(again, ShakingMap(POINTS).fit(one).at(TARGETS))
    assert (again["pga"]["q95"] > 5 * again["pga"]["q05"]).all()


def fit(peaks=None, **source):
    return ShakingMap(POINTS).fit({"pga": PEAKS} if peaks is None else peaks, **source)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: ShakingMap(POINTS.T), r"points must have shape \(n, 2\)"),
        (lambda _: ShakingMap(POINTS / 1e5 + 40).fit({"pga": PEAKS}), "look like degrees"),
        (lambda _: ShakingMap(POINTS[:0]), "n > 0"),
        (lambda _: ShakingMap([[0, np.nan]]), "points must be finite"),
        (lambda _: ShakingMap(POINTS, vs30=[400, 300]), r"vs30 .* shape \(24,\)"),
        (lambda _: ShakingMap(POINTS, vs30=0.4), "vs30 must be in m/s"),
        (lambda _: ShakingMap(POINTS).at(TARGETS), "call fit first"),
        (lambda _: fit(PEAKS), "peaks must be a dict"),
        (lambda _: fit({"PGA": PEAKS}), "'PGA', which is not one of the measures: pga, "),
        (lambda _: fit({"pga": PEAKS[1:]}), r"pga must have shape \(24,\)"),
        (lambda _: fit({"pga": PEAKS * ODD}), r"pga\[0\] must be above .* not 0"),
        (lambda _: fit({"pga": PEAKS * 100}), "at most 100, .* in metres and seconds"),
        (lambda _: fit({"pgv": PEAKS * np.inf}), "pgv must be finite, or NaN"),
        (lambda _: fit({"pga": PEAKS * np.nan}), "at least one reading"),
        (lambda _: fit(magnitude=6), "magnitude needs a hypocentre"),
        (lambda _: fit(hypocentre=(0, 0, 10e3, 6)), r"hypocentre must be \(x, y, depth\)"),
        (lambda _: fit(hypocentre=(0, 0, -30e3)), "depth of -10,000 to"),
        (lambda _: fit(hypocentre=(0, 0), magnitude=np.nan), "magnitude must be from"),
        (lambda fitted: fitted.at([0, 0, 0]), r"targets must have shape \(\.\.\., 2\)"),
        (lambda fitted: fitted.at(TARGETS, vs30=[400]), r"vs30 .* shape \(15,\)"),
        (lambda fitted: fitted.on_grid(TARGETS, [0]), r"x must have shape \(n,\)"),
        (lambda fitted: fitted.on_grid([0], [0, 2, 1]), "y must rise or fall"),
    ],
)
def test_a_bad_argument_is_named(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted)


def test_no_targets_give_empty_arrays_without_a_hypocentre():
    shaking = ShakingMap(POINTS).fit({"pga": PEAKS})
    assert shaking.at(np.empty((0, 2)))["pga"]["median"].shape == (0,)
