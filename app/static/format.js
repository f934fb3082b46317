// Numbers, times and models in words.

export const count = (value) => value.toLocaleString("en-US");

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function number(value, digits = 4) {
  if (value == null) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential().replace("e+", "e") : String(rounded);
}

export const percent = (fraction) => (fraction == null ? "–" : `${number(100 * fraction, 2)}\u00a0%`);

export const seconds = (value) =>
  value < 1 ? `${number(1000 * value, 3)}\u00a0ms` : `${number(value, 3)}\u00a0s`;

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
