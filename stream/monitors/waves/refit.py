"""Fit both methods' parameters for one component, and score how well each has been predicting.

A model is a plain dict, so that it can be saved. It is scored on the samples that came after it was
fitted, by leaving each station out in turn, so the richer method gains nothing by fitting noise.
The constants are judgements. docs/accuracy.md has the results with them on two real arrays.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.covariance import Covariance, Exponential, Nugget
from fieldcast.estimators.waves import fitting, spectra
from fieldcast.estimators.waves.agreement import discordant
from fieldcast.estimators.waves.fields import TravellingWave, WaveField, WaveMixture
from fieldcast.stream.monitors.waves.spec import WavesSettings

_MEMORY_S, _SCORE_MEMORY_S = 20.0, 60.0
"""The ages at which data count 1/e as much as the newest: in a fit, and in the methods' scores."""
_MOST_MISSING = 0.2
"""A record is scored, or checked against its neighbours, only if less than this share is gaps."""
_AGREEMENT_S, _DISAGREES, _AGREES_AGAIN = 10.0, 0.15, 0.35
"""The length of record compared with the neighbours', the correlation under which a station is
flagged, and that at which its flag clears."""
_INFLATION = 0.5, 3.0
"""The limits of the factor that scales a learned variance to the errors seen."""
_PRIOR_SPEED_M_S = 1000.0
"""A round figure for seismic waves near the surface. It sets the coherence where the stations are
too few, or too far apart, to show it."""


def fit_model(settings: WavesSettings, data: State) -> State:
    """The next model, from the `previous` one and the `records`, of which `fresh` samples are new.

    Only `trusted` stations are fitted and scored, but all are checked against their neighbours.
    """
    rate, trusted = data["rate_hz"], data["trusted"]
    points, records = data["points"][trusted], data["records"][trusted]
    moving = np.nan_to_num(records).any(axis=1)
    spatial = len(np.unique(points[moving], axis=0)) > 1 and records.shape[1] >= 8
    y, memory = spectra.normalised(records), _MEMORY_S * rate
    observed = spectra.cross_spectra(y, spectra.segment_length(y), np.zeros(len(y)), memory)
    power = fitting.mean_spectrum(observed)
    time_scale = settings.time_scale_s or fitting.correlation_time(power) / rate
    scale, nugget = settings.scale_m or _PRIOR_SPEED_M_S * time_scale, 0.0
    if spatial and not settings.scale_m:
        zero_lag = observed.real.sum(axis=0)[np.ix_(moving, moving)]
        correlation = zero_lag / (zero_lag.diagonal().mean() or 1)
        scale, nugget = fitting.fit_exponential(points[moving], correlation, scale)
    lagged: State = {"power": power}
    if spatial and not settings.coherence_m and settings.method != "hybrid":
        field = fitting.fit_wave_field(points, y, max_lag=data["window"], memory=memory)
        lagged = dict(vars(field))
    hybrid = {"scale_m": scale, "nugget": nugget, "time_scale_s": time_scale}
    scores = _scores(settings, data)
    return {"hybrid": hybrid, "lagged": lagged, "discordant": _discordant(data), **scores}


def hybrid_covariance(model: State) -> Covariance:
    nugget = model["hybrid"]["nugget"]
    return Exponential(model["hybrid"]["scale_m"], 1 - nugget) + Nugget(nugget)


def wave_field(settings: WavesSettings, model: State, rate_hz: float) -> WaveField:
    if "shares" in model["lagged"]:
        return WaveMixture(**model["lagged"])
    return TravellingWave(
        model["lagged"]["power"],
        rate_hz,
        settings.coherence_m or _PRIOR_SPEED_M_S / (2 * math.pi),
        settings.velocity_m_s or math.inf,
        settings.azimuth_deg or 0.0,
    )


def inflation(settings: WavesSettings, model: State, method: str) -> float:
    """What a learned variance must be multiplied by to match the errors seen at the stations."""
    given = settings.scale_m if method == "hybrid" else settings.coherence_m
    seen, expected = model["errors"].get(method, (0, 0))
    return 1.0 if given or not expected else float(np.clip(seen / expected, *_INFLATION))


def _discordant(data: State) -> list[str]:
    """The stations whose recent records disagree with their neighbours'."""
    recent = data["records"][:, -round(_AGREEMENT_S * data["rate_hz"]) :]
    checked = (np.isnan(recent).mean(axis=1) < _MOST_MISSING) & (np.fmax.reduce(recent, axis=1) > 0)
    names = [name for name, chosen in zip(data["stations"], checked, strict=True) if chosen]
    before = data["previous"]["discordant"] if data["previous"] else ()
    limits = np.array([_AGREES_AGAIN if name in before else _DISAGREES for name in names])
    found = discordant(data["points"][checked], recent[checked], data["window"], limits)
    return [name for name, bad in zip(names, found, strict=True) if bad]


def _scores(settings: WavesSettings, data: State) -> State:
    """`errors` is each method's recent squared error, as seen and as its model expected.

    `unexplained` is the share of the median station's power that the better method last missed.
    """
    previous, fresh = data["previous"] or {"errors": {}, "unexplained": 1.0}, data["fresh"]
    scored = data["trusted"] & (np.isnan(data["records"][:, -fresh:]).mean(axis=1) < _MOST_MISSING)
    if data["previous"] is None or scored.sum() < 2:
        return {key: previous[key] for key in ("errors", "unexplained")}
    shares = _unexplained(settings, data, scored)
    # Errors are weighted by the energy of the motion, since strong motion matters most.
    energy = np.median(np.nansum(data["records"][scored, -fresh:].astype(float) ** 2, axis=1))
    kept = math.exp(-fresh / data["rate_hz"] / _SCORE_MEMORY_S)
    errors = {
        method: (kept * np.array(previous["errors"].get(method, 0)) + energy * x.mean(1)).tolist()
        for method, x in shares.items()
    }
    return {"errors": errors, "unexplained": min(float(np.median(x[0])) for x in shares.values())}


def _unexplained(settings: WavesSettings, data: State, scored: Bools) -> dict[str, Floats]:
    """By method, the (2, stations) seen and expected shares, with each station left out."""
    model, points = data["previous"], data["points"][scored]
    field = wave_field(settings, model, data["rate_hz"])
    length = 2 * (len(field.power) - 1)
    y = spectra.normalised(data["records"][scored, -max(data["fresh"], length) :])
    candidates = {
        "hybrid": (hybrid_covariance(model)(points)[None] + 0j, np.zeros(2)),
        "lagged": (fitting.coherency_between(field, points), field.slowness),
    }
    shares = {}
    for method, (coherency, slowness) in candidates.items():
        if settings.method in ("auto", method):
            seen = spectra.cross_spectra(y, length, points @ slowness, math.inf)
            both = np.array([seen, field.power[:, None, None] * coherency])
            shares[method] = fitting.leave_one_out(coherency, both)
    return shares
