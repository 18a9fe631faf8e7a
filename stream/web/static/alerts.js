// The alerts panel. A rule is shown as clear only on fresh input from a service that answers.

import { badge, byId, dot, html, show, title } from "./dom.js";
import { minute, moment, number, percent } from "./words.js";

const SEVERITIES = ["emergency", "warning", "advisory"];

/** The most severe first. */
export function activeAlerts(area) {
  const rank = (alert) => SEVERITIES.indexOf(alert.severity);
  return area.alerts.filter((alert) => alert.state === "active").sort((a, b) => rank(a) - rank(b));
}

export function showAlerts({ area, offline, overview }) {
  if (!area?.alerts.length) return show(byId("alerts"));
  const doubted = ({ stale, monitor }) =>
    offline || overview.not_ready || stale || area.monitors[monitor]?.stale;
  const active = activeAlerts(area);
  const others = area.alerts.filter((alert) => alert.state !== "active");
  const clear = others.filter((alert) => alert.state === "clear" && !doubted(alert));
  const unknown = others.filter((alert) => !clear.includes(alert));
  show(
    byId("alerts"),
    title("Alerts", `${active.length} of ${area.alerts.length} active`),
    active.map((alert) => card(alert, doubted(alert))),
    line("unknown", "Unknown", unknown),
    line("clear", "Clear", clear),
  );
}

function card(alert, stale) {
  const where = alert.where ? ` · ${alert.where}` : "";
  const chance =
    alert.probability == null
      ? ""
      : ` · ${percent(alert.probability)} chance as of ${minute(alert.time)}`;
  return html(
    "article",
    { class: `alert ${alert.severity}` },
    html(
      "div",
      { class: "row" },
      html("h3", { class: "grow" }, alert.name),
      stale && badge("unknown", "stale"),
      badge(alert.severity, alert.severity),
    ),
    html("p", {}, `${alert.title} over ${number(alert.threshold)} ${alert.unit}${where}`),
    html("small", {}, `Since ${moment(alert.since)}${chance}`),
  );
}

function line(tone, word, alerts) {
  const names = html("span", { class: "grow faint" }, alerts.map(({ name }) => name).join(", "));
  return alerts.length > 0 && html("p", { class: "row" }, dot(tone), html("b", {}, word), names);
}
