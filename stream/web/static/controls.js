// The choice of quantity and layer, the slider over recent maps, and the downloads.

import { fileUrl } from "./api.js";
import { button, byId, html, show } from "./dom.js";
import { minute, second } from "./words.js";

export function showControls({ map, layer, shown }) {
  if (!map) return show(byId("controls"));
  const groups = [...new Set(shown.panels.maps.map(({ group }) => group))];
  const within = (group) => shown.panels.maps.filter((other) => other.group === group);
  const counterpart = (group) =>
    within(group).find(({ short }) => short === map.short) ?? within(group)[0];
  show(
    byId("controls"),
    groups.length > 1 &&
      choice(
        "Kind of map",
        "quantity",
        groups.map((group) => [counterpart(group).quantity, group]),
        map.quantity,
      ),
    choice(
      "Quantity",
      "quantity",
      within(map.group).map(({ quantity, short }) => [quantity, short]),
      map.quantity,
    ),
    choice("Layer", "layer", map.layers, layer),
  );
}

function choice(label, action, options, chosen) {
  const buttons = options.map(([value, text]) =>
    button(action, value, { "aria-pressed": value === chosen }, text),
  );
  return html("div", { class: "choice", role: "group", "aria-label": label }, buttons);
}

export function showTimeline(state, playing) {
  const times = (state.map?.frames ?? []).map(([, time]) => time);
  const clock = (time) =>
    time == null ? "" : (state.map.group === "Rain" ? minute : second)(time);
  const slider = byId("slider");
  slider.max = Math.max(times.length - 1, 1);
  slider.value = state.time == null ? slider.max : state.index;
  slider.disabled = byId("play").disabled = times.length < 2;
  slider.setAttribute("aria-valuetext", clock(times[state.index]));
  show(byId("earliest"), clock(times[0]));
  show(byId("latest"), clock(times.at(-1)));
  show(byId("play"), playing ? "Pause" : "Play");
  byId("live").setAttribute("aria-pressed", state.time == null);
}

export function showDownloads(state) {
  const link = (text, format, ...file) =>
    html(
      "a",
      { href: fileUrl(state.shown.name, ...file), download: "" },
      text,
      html("small", {}, format),
    );
  const { quantity, frame } = state.map ? state.query : {};
  show(
    byId("downloads").lastElementChild,
    quantity && [
      link("All layers", "GeoTIFF", `${quantity}.tif`, { frame }),
      link("All layers", "CF NetCDF", `${quantity}.nc`, { frame }),
      link("Picture", "PNG", `${quantity}.png`, { frame, layer: state.layer }),
      link("Contours", "GeoJSON", `${quantity}.geojson`, { frame, layer: state.layer }),
    ],
    state.area && link("Stations", "GeoJSON", "stations.geojson"),
  );
}
