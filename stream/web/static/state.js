// What the user has chosen and what the service last said, and how to bring the two up to date.

import * as api from "./api.js";

const STATIONS_EVERY_MS = 3000;
const FIRST_CHOICES = ["rain_1h", "intensity", "intensity_now"];

export class State {
  /** Kept in the address, so that a wall display can be bookmarked. Null leaves it to the page. */
  wanted = { area: null, quantity: null, layer: null };
  /** The data time of an earlier map that is being looked at; null follows the newest. */
  time = null;
  picked = null;

  overview = null;
  /** When the service last answered, by this browser's clock. */
  answered = null;
  offline = false;
  /** All that belongs to the area on show. It is replaced whole when the area changes. */
  shown = blank(null);

  get area() {
    return this.overview?.areas.find(({ name }) => name === this.shown.name);
  }

  /** The description of the quantity on show. */
  get map() {
    return this.#choose(this.shown.panels?.maps ?? []);
  }

  get layer() {
    return this.map?.layers.some(([name]) => name === this.wanted.layer)
      ? this.wanted.layer
      : this.map?.statistic;
  }

  /** The index of the kept map that is nearest to `time`. */
  get index() {
    const gaps = (this.map?.frames ?? []).map(([, time]) => Math.abs(time - this.time));
    return this.time == null ? gaps.length - 1 : gaps.indexOf(Math.min(...gaps));
  }

  /** Names the map on show to the service. The newest goes by no number, as it is soon replaced. */
  get query() {
    const { quantity, frames } = this.map;
    return { quantity, frame: this.index < frames.length - 1 ? frames[this.index][0] : null };
  }

  /** An age that the service gave, grown by the time for which it has been away. */
  age(seconds) {
    return seconds + (this.offline ? (Date.now() - this.answered) / 1000 : 0);
  }

  async refresh() {
    try {
      const overview = await api.overview();
      // A wall display is never reloaded by hand, and its scripts must match the service.
      if (this.overview && this.overview.version !== overview.version) location.reload();
      this.overview = overview;
      const names = this.overview.areas.map(({ name }) => name);
      const name = names.includes(this.wanted.area) ? this.wanted.area : names[0];
      // After an absence the service may have a new config, so the layout is read again.
      const shown = name === this.shown.name && !this.offline ? this.shown : blank(name);
      if (name != null) await this.#fetchArea(shown);
      this.shown = shown;
      if (this.map) await this.#fetchMap(shown);
      else shown.shading = shown.point = null;
      [this.answered, this.offline] = [Date.now(), false];
    } catch (error) {
      if (!this.offline) console.warn(error);
      this.offline = true;
    }
  }

  #choose(maps) {
    const named = (name) => maps.find(({ quantity }) => quantity === name);
    return [this.wanted.quantity, ...FIRST_CHOICES].map(named).find(Boolean) ?? maps[0];
  }

  async #fetchArea(shown) {
    const quantity = this.#choose(shown.panels?.maps ?? [])?.quantity;
    shown.panels = await api.about(shown.name, "panels", { quantity });
    shown.layout ??= await api.about(shown.name, "layout");
    if (Math.abs(Date.now() - shown.stationsRead) > STATIONS_EVERY_MS) {
      const { features } = await api.about(shown.name, "stations");
      shown.stations = features.map(
        ({
          geometry: {
            coordinates: [lon, lat],
          },
          properties,
        }) => ({ lat, lon, ...properties }),
      );
      shown.stationsRead = Date.now();
    }
  }

  async #fetchMap(shown) {
    const [query, layer, picked] = [this.query, this.layer, this.picked];
    if (shown.shading?.frame !== this.map.frames[this.index][0] || shown.shading.layer !== layer) {
      shown.shading = await api.shading(shown.name, { ...query, layer });
    }
    const where = picked && { ...query, lat: picked.lat, lon: picked.lon };
    shown.point = picked && { picked, value: await api.about(shown.name, "point", where) };
  }
}

function blank(name) {
  return {
    name,
    layout: null,
    panels: null,
    stations: [],
    stationsRead: 0,
    shading: null,
    point: null,
  };
}
