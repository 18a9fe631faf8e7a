"""Compares the published discharge forecasts with the readings that followed."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.flow.filter import Checked
from fieldcast.estimators.flow.gauge_qc import LEFT_OUT
from fieldcast.estimators.flow.intervals import Hydrographs, PendingForecasts, standardised
from fieldcast.estimators.scores import Z95
from fieldcast.stream.model.products import Verification
from fieldcast.stream.monitors.flow.basin import RiverGauges

_APART_H = 0.24
"""The least time between a gauge's kept forecasts: just under 15 minutes, to allow for jitter."""


class FlowVerifier:
    """Keeps the forecasts that were issued as readings came, and scores them when they are due."""

    def __init__(self, gauges: RiverGauges, leads: Floats) -> None:
        self._m3_s, self._leads = gauges.m3_s.tolist(), leads
        self._pending = PendingForecasts(len(gauges.names))
        self._kept_at = [-math.inf for _ in gauges.names]

    def verify(self, checked: Checked, now: float, forecast: Hydrographs) -> Iterator[Verification]:
        """One for each lead at which any of these readings was forecast."""
        by_lead: dict[float, list[tuple[float, ...]]] = defaultdict(list)
        latest = {}
        for (hour, i, flow), verdict in checked:
            if verdict & LEFT_OUT or hour <= self._kept_at[i]:
                continue
            latest[i], unit = hour, self._m3_s[i]
            for _, lead, mean, std, mu, sigma, *_ in self._pending.pop_due(i, hour):
                z = standardised(flow, mu, sigma)
                by_lead[lead].append((flow * unit, mean * unit, std * unit, z))
        if fresh := [i for i, hour in latest.items() if hour >= self._kept_at[i] + _APART_H]:
            self._pending.add(fresh, now, self._leads, forecast)
            for i in fresh:
                self._kept_at[i] = latest[i]
        for lead, rows in sorted(by_lead.items()):
            observed, means, stds, errors = np.array(rows).T
            inside = np.abs(errors) <= Z95
            yield Verification(
                "discharge", now * 3600, lead * 3600, observed, means, stds, errors, inside
            )
