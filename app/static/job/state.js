// The full-order state at the timeline's step: a curve in one dimension, and a map in two.

import { get, pathOf } from "../api.js";
import { chart, line, padded } from "../chart.js";
import { element, fill, hint } from "../dom.js";
import { count, isActive, number } from "../format.js";

const POINTS = 16_384;
const SAMPLES = 8; // states that set the scale, so that it holds still along the slider
const VIRIDIS = [
  [68, 1, 84],
  [65, 68, 135],
  [42, 120, 142],
  [34, 168, 132],
  [122, 209, 81],
  [253, 231, 37],
];

function shade(share) {
  const position = Math.min(0.9999, Math.max(0, share)) * (VIRIDIS.length - 1);
  const [from, to] = VIRIDIS.slice(Math.floor(position));
  return from.map((value, channel) => value + (to[channel] - value) * (position % 1));
}

function curve(holder, signal, frame) {
  let range = [0, 1];
  const plot = chart(holder, signal, {
    x: { kind: "whole", label: frame.grid ? "grid point" : "entry", range: (_, low, high) => [0, high || 1] },
    y: { range: () => range },
    series: [line("series-0")],
  });
  return (values, extremes) => {
    range = padded(...extremes);
    plot.setData([values.map((_, index) => index * frame.stride), values]);
  };
}

// The grid's first axis runs to the right and its second upward. Of a third, the middle is shown.
function map(holder, [width, height, depth = 1]) {
  const canvas = element("canvas", { width, height });
  const [low, high, bar] = [element("span"), element("span"), element("span", { class: "bar" })];
  bar.style.background = `linear-gradient(to right, ${VIRIDIS.map((rgb) => `rgb(${rgb})`)})`;
  canvas.style.aspectRatio = Math.min(4, Math.max(0.75, width / height));
  holder.className = "map";
  fill(holder, canvas, element("div", { class: "scale" }, low, bar, high));
  const image = new ImageData(width, height);
  return (values, [least, most]) => {
    for (let across = 0; across < width; across++) {
      for (let up = 0; up < height; up++) {
        const value = values[(across * height + up) * depth + (depth >> 1)];
        image.data.set(
          [...shade((value - least) / (most - least || 1)), 255],
          4 * ((height - 1 - up) * width + across),
        );
      }
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    [low.textContent, high.textContent] = [number(least, 3), number(most, 3)];
  };
}

export function statePanel(jobId, timeline, signal) {
  const holder = element("div", { class: "plot", role: "img", "aria-label": "The state at the chosen step" });
  const chooser = element("select", { "aria-label": "Field", hidden: true, onchange: () => show(shown) });
  const [when, note] = [element("span", { class: "hint" }), hint()];
  const node = element(
    "figure",
    { id: "state" },
    element("figcaption", {}, element("h2", {}, "State"), chooser, when),
    holder,
    note,
  );
  const extremes = new Map();
  let [draw, shown, isBusy, isScaled] = [null, null, false, false];

  async function load(step) {
    const frame = await get(`${pathOf(jobId)}/states/${step}?points=${POINTS}`, signal);
    for (const [name, values] of Object.entries(frame.fields)) {
      const [low, high] = extremes.get(name) ?? [Infinity, -Infinity];
      extremes.set(name, [Math.min(low, ...values), Math.max(high, ...values)]);
    }
    return frame;
  }

  function show(frame) {
    const [names, axes] = [Object.keys(frame.fields), frame.grid?.filter((side) => side > 1) ?? []];
    if (!draw) {
      draw = axes.length > 1 ? map(holder, axes) : curve(holder, signal, frame);
      fill(
        chooser,
        names.map((name) => new Option(name, name)),
      ).hidden = names.length < 2;
    }
    note.textContent = [
      frame.stride > 1 &&
        `One point in ${count(frame.stride)}${axes.length > 1 ? " along each axis" : ""} is shown.`,
      axes.length > 2 && "This is the middle of the third axis.",
    ]
      .filter(Boolean)
      .join(" ");
    when.textContent = `at t = ${number(frame.time, 6)}`;
    draw(frame.fields[chooser.value], extremes.get(chooser.value));
    shown = frame;
  }

  // One request at a time, always for the newest wish, so that a dragged slider builds no backlog.
  async function catchUp() {
    if (isBusy) return;
    isBusy = true;
    try {
      for (let step; (step = timeline.trace.step[timeline.index]) !== shown?.step;) show(await load(step));
    } catch (error) {
      if (!signal.aborted) note.textContent = error.message;
    }
    isBusy = false;
  }

  async function settleScale(job) {
    if (isScaled || isActive(job)) return;
    isScaled = true;
    const steps = Array.from({ length: SAMPLES }, (_, index) =>
      Math.ceil(((index + 0.5) * job.progress.step) / SAMPLES),
    );
    await Promise.allSettled([...new Set(steps)].map(load));
    if (shown && !signal.aborted) show(shown);
  }

  timeline.addEventListener("move", catchUp);
  return { node, settleScale };
}
