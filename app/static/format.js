// Numbers, times and models in words.

export const count = (value) => value.toLocaleString("en-US");

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function number(value, digits = 4) {
  if (value == null) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential().replace("e+", "e") : String(rounded);
}

// Digits enough to show the values' spread, also on top of an offset such as 293 K.
export function digitsFor(values, least = 3) {
  const [low, high] = extent(values);
  const offset = Math.floor(Math.log10(Math.max(-low, high) / (high - low)));
  return Number.isFinite(offset) ? Math.min(9, least + Math.max(0, offset)) : least + 1;
}

export const distinct = (values) => values.map((value) => number(value, digitsFor(values)));

// The least and the greatest, without nulls; and of `start`, if that is given.
export function extent(values, [low, high] = [Infinity, -Infinity]) {
  for (const value of values) {
    if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

export const percent = (fraction) => (fraction == null ? "–" : `${number(100 * fraction, 2)}\u00a0%`);

export const seconds = (value) =>
  value < 1 ? `${number(1000 * value, 3)}\u00a0ms` : `${number(value, 3)}\u00a0s`;

function duration(value) {
  const [whole, minutes] = [Math.round(value), Math.round(value / 60)];
  if (whole < 100) return `${whole}\u00a0s`;
  return minutes < 100 ? `${minutes}\u00a0min` : `${number(value / 3600, 2)}\u00a0h`;
}

export const pace = ({ elapsed_seconds: elapsed, remaining_seconds: remaining }) =>
  dotted(
    elapsed != null && `${duration(elapsed)} so far`,
    remaining != null && `about ${duration(remaining)} left`,
  );

export const dotted = (...parts) => parts.filter(Boolean).join(" · ");

export function moment(unixSeconds) {
  const date = new Date(1000 * unixSeconds);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], {
    hour: "2-digit",
    minute: "2-digit",
    ...(!isToday && { month: "short", day: "numeric" }),
  });
}

export const isActive = (job) => job.status === "queued" || job.status === "running";

// How much time a job's steps cover. Adaptive ones know only their end.
export const spanOf = ({ request: { problem }, start_time: begins, progress }) =>
  problem.time.adaptive ? problem.time.end - begins : (problem.time.step ?? 0) * progress.steps;
