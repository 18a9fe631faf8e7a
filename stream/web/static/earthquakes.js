// The latest earthquake with its strongest stations, and those before it.

import { badge, button, byId, html, show, title } from "./dom.js";
import { amount, moment, number, position } from "./words.js";

const MOST_EARLIER = 3;

export function showEarthquakes({ area, shown, offline }) {
  if (!area?.monitors.shaking) return show(byId("earthquakes"));
  const [latest, ...earlier] = shown.panels?.earthquakes ?? [];
  const stale = offline || area.monitors.shaking.stale;
  show(
    byId("earthquakes"),
    title("Earthquakes", latest && "highest JMA intensity at a station"),
    latest
      ? article(latest, stale)
      : html("p", { class: "faint" }, "None recorded since the service started."),
    earlier
      .slice(0, MOST_EARLIER)
      .map((quake) =>
        html(
          "p",
          { class: "row past" },
          swatch(quake),
          html("span", { class: "grow faint" }, moment(quake.start)),
          magnitude(quake),
        ),
      ),
  );
}

function article(quake, stale) {
  const origin = quake.hypocentre;
  const source = origin && [
    magnitude(quake),
    position(origin.lat, origin.lon),
    origin.depth_km != null && `${number(origin.depth_km)} km deep`,
  ];
  const running = stale ? badge("stale", "STALE") : badge("emergency", "shaking");
  return html(
    "article",
    {},
    html(
      "div",
      { class: "row" },
      swatch(quake),
      html(
        "div",
        { class: "grow" },
        html("h3", {}, moment(quake.start)),
        html(
          "small",
          {},
          source
            ? source.filter(Boolean).join(" · ")
            : `${quake.stations} stations, no source given`,
        ),
      ),
      quake.ended ? badge("unknown", "ended") : running,
    ),
    quake.strongest.map(({ id, intensity, pga, lower_bound }) =>
      button(
        "find",
        id,
        { class: "row" },
        html("span", { class: "grow" }, id),
        html("small", { class: "figure" }, `${atLeast(lower_bound, pga)}${number(pga)} m/s²`),
        html("b", {}, `${atLeast(lower_bound, intensity)}${amount(intensity, "JMA")}`),
      ),
    ),
  );
}

function atLeast(isLowerBound, value) {
  return isLowerBound && value != null ? "≥ " : "";
}

function magnitude({ hypocentre }) {
  return hypocentre?.magnitude != null && `M ${hypocentre.magnitude.toFixed(1)}`;
}

function swatch({ label, colour }) {
  const [red, green, blue] = [1, 3, 5].map((i) => parseInt(colour.slice(i, i + 2), 16));
  const ink = 0.3 * red + 0.59 * green + 0.11 * blue > 120 ? "#0b121c" : "#fff";
  return html("span", { class: "class", style: `background: ${colour}; color: ${ink}` }, label);
}
