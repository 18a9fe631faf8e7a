"""What the page shows: the newest products of each area, and a little of their past.

Workers write here at every arrival, so writing only keeps a reference. Readers take a copy under
the lock and do their work outside it.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.model.observations import FlowReading, Observation
from fieldcast.stream.model.products import Earthquake, Estimates, Field, Forecast, Product, Wave
from fieldcast.stream.web.map_history import MapFrame, MapHistory

HISTORY_BYTES = 96 * 2**20
"""For the earlier maps of one area, shared evenly among its quantities."""

WAVE_S = 90
_MOST_EARTHQUAKES = 10
_MOST_FLOW_READINGS = 720
_MOST_WAVE_STRETCHES = 2000


class PageData:
    """One area's products, as the page needs them. Any thread may use it; readers get copies."""

    def __init__(self, status: AreaStatus, clock: Callable[[], float] = time.time) -> None:
        self.status = status
        self.setup = status.setup
        self.clock = clock
        self._lock = threading.Lock()
        # Numbered from the clock, so that an open page never confuses two runs' maps.
        self._number = int(clock() * 1e6)
        self._histories: dict[str, MapHistory] = {}
        self._estimates: dict[str, Estimates] = {}
        self._forecasts: dict[str, tuple[Forecast, float]] = {}
        self._flows: dict[str, dict[float, float]] = {}
        self._waves: dict[str, deque[tuple[Wave, float]]] = {}
        self._earthquakes: dict[str, Earthquake] = {}

    def on_product(self, product: Product) -> None:
        with self._lock:
            match product:
                case Field():
                    self._keep_field(product)
                case Estimates():
                    self._estimates[product.quantity] = product
                case Forecast():
                    self._keep_forecast(product)
                case Wave():
                    self._keep_wave(product)
                case Earthquake():
                    self._keep_earthquake(product)

    def on_observation(self, observation: Observation) -> None:
        if isinstance(observation, FlowReading) and observation.discharge_m3_s is not None:
            with self._lock:
                self._keep_flow(observation.station, observation.time, observation.discharge_m3_s)

    def frames(self) -> dict[str, list[MapFrame]]:
        """By quantity, oldest first."""
        with self._lock:
            return {quantity: kept.frames() for quantity, kept in self._histories.items()}

    def estimates(self) -> list[Estimates]:
        with self._lock:
            return list(self._estimates.values())

    def forecasts(self) -> list[tuple[Forecast, float, list[tuple[float, float]]]]:
        """Each forecast, when it was published, and its gauge's recent (time, discharge)."""
        with self._lock:
            return [
                (*kept, sorted(self._flows.get(id, {}).items()))
                for id, kept in self._forecasts.items()
            ]

    def waves(self) -> dict[str, list[tuple[Wave, float]]]:
        """By site: the stretches of the last `WAVE_S` seconds, each with when it was published."""
        with self._lock:
            return {site: list(stretches) for site, stretches in self._waves.items()}

    def earthquakes(self) -> list[Earthquake]:
        with self._lock:
            return sorted(self._earthquakes.values(), key=lambda earthquake: earthquake.start)

    def _keep_field(self, field: Field) -> None:
        self._number += 1
        frame = MapFrame(self._number, field, self.clock())
        if history := self._histories.get(field.quantity):
            history.add(frame, HISTORY_BYTES // len(self._histories))
        else:
            self._histories[field.quantity] = MapHistory(frame)

    def _keep_forecast(self, forecast: Forecast) -> None:
        self._forecasts[forecast.station] = forecast, self.clock()
        if forecast.observed:  # For a gauge that sends stage, this is its only discharge.
            self._keep_flow(forecast.station, *forecast.observed)

    def _keep_flow(self, station: str, time: float, discharge: float) -> None:
        flows = self._flows.setdefault(station, {})
        flows[time] = discharge
        if len(flows) > _MOST_FLOW_READINGS:
            del flows[next(iter(flows))]

    def _keep_wave(self, wave: Wave) -> None:
        stretches = self._waves.setdefault(wave.site, deque(maxlen=_MOST_WAVE_STRETCHES))
        while stretches and not 0 <= wave.time - stretches[0][0].time <= WAVE_S:
            stretches.popleft()
        stretches.append((replace(wave, samples={}), self.clock()))

    def _keep_earthquake(self, earthquake: Earthquake) -> None:
        self._earthquakes[earthquake.id] = replace(earthquake, fields=())
        if len(self._earthquakes) > _MOST_EARTHQUAKES:
            del self._earthquakes[next(iter(self._earthquakes))]
