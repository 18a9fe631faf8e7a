import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fieldcast.estimators.flow.kalman import RunoffModel
from fieldcast.estimators.flow.model import (
    CHANNEL,
    DELAY,
    QUICK,
    SIZE,
    SLOW,
    TRICKLE,
    FlowSeries,
    Rain,
    RiverNetwork,
    RiverState,
    RunoffConstants,
)
from fieldcast.estimators.flow.stores import advance, observation_matrix

NETWORK = RiverNetwork(
    np.array([-1, 0]),
    np.array([200.0, 80.0]),
    np.array([2.0, 1.5]),
    np.array([1.0, 2.0]),
    np.full(2, 100.0),
)
RUNOFF = RunoffConstants()
H = observation_matrix(NETWORK, RUNOFF)
N = 2 * SIZE


def steady_rain(rate, hours, step_h):
    end = np.arange(1, round(hours / step_h) + 1) * step_h
    covariance = np.tile([[0.5, 0.2], [0.2, 0.4]], (len(end), 1, 1))
    return Rain(end - step_h, end, np.full((len(end), 2, 3), float(rate)), covariance)


def flowing():
    river = RiverState.unknown(2)
    river.mean.reshape(2, SIZE)[:, DELAY:] = 0.3
    river.memory["used"], river.memory["soil_mm"] = 1, 60
    river.memory["spell_rain"] = river.memory["anchored"] = 1
    river.memory["used_flow"] = 0.5
    return river


def moved(river, rain, start, end, lagged=None):
    river = river.copy()
    lagged = np.empty((N, 0)) if lagged is None else lagged
    advance(river, NETWORK, RUNOFF, H, rain, len(rain.end), float(start), float(end), lagged)
    return river


@pytest.mark.parametrize(("step_h", "tolerance"), [(1 / 60, 0.003), (1.0, 0.06)])
def test_the_mean_solves_the_model_s_differential_equations(step_h, tolerance):
    def slopes(_, state):
        x, soil = state[:-1].reshape(2, SIZE), state[-1]
        change = np.zeros_like(x)
        for i, flow in enumerate(H @ state[:-1]):
            level = (flow + TRICKLE) / 0.5
            odds = 0.55 / 0.45 * level**0.45 * ((soil + 10) / 70) ** 0.25
            chain, channel = x[i, DELAY:QUICK], x[i, CHANNEL:]
            inflow = np.r_[0, chain[:-1]] + np.array([1, 1, 1, 0]) / 3 * 4 * odds / (1 + odds)
            change[i, DELAY:QUICK] = (inflow - chain) * 3 / NETWORK.delay_h[i] * level**0.25
            change[i, QUICK] = (0.35 * chain[-1] - x[i, QUICK]) / 10 * level**0.35
            change[i, SLOW] = (0.65 * chain[-1] - x[i, SLOW]) / 130 * level**0.5
            change[i, CHANNEL:] = (np.r_[flow, channel[:-1]] - channel) * 3 / 2 * level**0.25
        return np.r_[change.ravel(), 4 - soil / 72]

    exact = solve_ivp(slopes, (0, 8), np.r_[flowing().mean[:, 0], 60], rtol=1e-8).y[:-1, -1]
    ours = moved(flowing(), steady_rain(4, 8, step_h), 0, 8).mean[:, 0]
    assert H @ ours == pytest.approx(H @ exact, rel=tolerance)


def test_the_filter_and_its_forecast_equal_a_dense_solution_about_the_same_path():
    rain, model = steady_rain(4, 6, 1.0), RunoffModel(NETWORK, RUNOFF, np.array([0.0, 1.0, 2.0]))
    river, transitions, noises, offsets, read = flowing(), [], [], [], []
    for hour in range(6):
        f, still = np.eye(N), river._replace(covariance=np.zeros((N, N)))
        after = moved(still, rain, hour, hour + 1, f)
        transitions.append(f)
        noises.append(after.covariance)
        offsets.append((after.mean - f @ river.mean)[:, 0])
        if hour < 4:
            gauge, expected = hour % 2, H[hour % 2] @ after.mean[:, 0]
            read.append((hour, gauge, expected * 1.03, (0.01 * (expected + TRICKLE)) ** 2))
            reading = FlowSeries(
                np.array([hour + 1.0]), np.array([gauge]), np.array([expected * 1.03])
            )
            outlook, _ = model.run(river, rain, reading, hour, hour + 1, np.array([hour + 1.0]))
        else:
            river = moved(river, rain, hour, hour + 1)

    # Every hour's state as a linear map of the first state and of each hour's noise.
    sources = np.zeros((7 * N, 7 * N))
    for k, block in enumerate([flowing().covariance, *noises]):
        sources[k * N : (k + 1) * N, k * N : (k + 1) * N] = block
    maps, means, a, mean = [], [], np.eye(N, 7 * N), flowing().mean[:, 0]
    for k, (f, offset) in enumerate(zip(transitions, offsets, strict=True), 1):
        a, mean = f @ a + np.eye(N, 7 * N, k * N), f @ mean + offset
        maps.append(H @ a)
        means.append(H @ mean)
    seen = np.array([maps[hour][gauge] for hour, gauge, _, _ in read])
    errors = [value - means[hour][gauge] for hour, gauge, value, _ in read]
    wanted = np.array([maps[hour][0] for hour in (3, 4, 5)])
    gain = (
        wanted
        @ sources
        @ seen.T
        @ np.linalg.inv(seen @ sources @ seen.T + np.diag([r[3] for r in read]))
    )
    mean = [means[hour][0] for hour in (3, 4, 5)] + gain @ errors
    covariance = (wanted - gain @ seen) @ sources @ wanted.T

    assert outlook.mean[0, 0] == pytest.approx(mean, rel=1e-9)
    assert outlook.variance[0, 0] == pytest.approx(
        covariance.diagonal() + (0.01 * (mean + TRICKLE)) ** 2, rel=1e-7
    )
    assert outlook.lagged[0, 0, 1:] == pytest.approx(covariance.diagonal(1), rel=1e-7)
