// Numbers, times and places as people read them. Times are epoch seconds, shown in UTC.

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size < 1e-6) return "0";
  if (size >= 100) return Math.round(value).toLocaleString("en");
  return String(Number(value.toPrecision(size >= 1 ? 3 : 2)));
}

/** With no more figures than an instrument of that unit would give. */
export function amount(value, unit) {
  const tenths = value != null && ["mm", "mm/h", "JMA"].includes(unit);
  return tenths ? value.toFixed(Math.abs(value) < 100 ? 1 : 0) : number(value);
}

/** A map's title, which says so if its values are medians. */
export function estimated({ title, statistic }) {
  return statistic === "median" ? `${title}, median` : title;
}

/** Never 0% or 100%: a model is not certain. */
export function percent(share) {
  if (share == null) return "–";
  return share < 0.01 ? "<1%" : share > 0.99 ? ">99%" : `${Math.round(100 * share)}%`;
}

const iso = (time) => new Date(time * 1000).toISOString();
export const minute = (time) => iso(time).slice(11, 16);
export const second = (time) => iso(time).slice(11, 19);
export const moment = (time) => `${iso(time).slice(0, 10)} ${second(time)}`;

export function duration(seconds) {
  if (seconds < 90) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

export function degrees(value, sides, decimals) {
  const turned = Number((((value + 540) % 360) - 180).toFixed(decimals));
  const side = turned % 180 ? sides[turned < 0 ? 1 : 0] : "";
  return `${Math.abs(turned)}°${side}`;
}

export const position = (lat, lon) => `${degrees(lat, "NS", 3)} ${degrees(lon, "EW", 3)}`;

/** The least of 1, 2 or 5 times a power of ten that is not under `least`. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}
