// The value at a clicked place, with its interval, and the health of a station there.

import { button, byId, dot, html, show } from "./dom.js";
import { HEALTH_WORDS, faults } from "./stations.js";
import { amount, duration, estimated, number, percent, position } from "./words.js";

const GAP = 16;

export function showPopup(state) {
  const { picked, map, shown } = state;
  if (!picked) return show(byId("popup"));
  const station = shown.stations.find(({ id }) => id === picked.id);
  show(
    byId("popup"),
    html("h3", {}, picked.id ?? position(picked.lat, picked.lon)),
    button("close", "", { "aria-label": "Close" }, "×"),
    map && shown.point?.picked === picked && estimate(map, shown.point.value),
    station && !state.offline && health(station),
  );
}

/** Beside the place, on whichever side has room. */
export function placePopup({ picked }, view) {
  if (!picked) return;
  const { style, offsetWidth: width, offsetHeight: height } = byId("popup");
  const [x, y] = view.pixel(picked.lat, picked.lon);
  const within = (value, most) => `${Math.max(4, Math.min(value, most - 4))}px`;
  const left = [x + GAP, x - GAP - width].find((edge) => edge > 0 && edge + width < view.width);
  const clear = y > view.height / 2 ? y - GAP - height : y + GAP;
  style.left = within(left ?? x - width / 2, view.width - width);
  style.top = within(left == null ? clear : y - height / 2, view.height - height);
}

function estimate(map, value) {
  const { unit } = map;
  if (!value) return html("p", { class: "faint" }, "No estimate here.");
  const row = (name, figure) =>
    html("p", { class: "row" }, html("span", { class: "grow faint" }, name), html("b", {}, figure));
  return [
    html("small", {}, estimated(map)),
    html("p", { class: "value" }, amount(value.estimate, unit), html("small", {}, ` ${unit}`)),
    row("90% interval", `${amount(value.q05, unit)} to ${amount(value.q95, unit)}`),
    row("Standard deviation", amount(value.std, unit)),
    value.exceedance.map(([level, chance]) => row(`Chance over ${number(level)}`, percent(chance))),
  ];
}

function health(station) {
  const heard =
    station.time && `Heard ${duration(station.age_s)} ago, stamped ${station.time.slice(11, 19)}`;
  return html(
    "div",
    { class: "part" },
    html("p", { class: "row" }, dot(station.health), `Station ${HEALTH_WORDS[station.health]}`),
    station.flags.length > 0 && html("p", {}, faults(station)),
    html("small", {}, heard),
  );
}
