// The ways to picture a state. Each has `load`, which gives a step's frame with its `fields` as lists of
// numbers, and `draw`, which shows one field of a frame and returns what there is to say about it.

import { get, pathOf } from "../api.js";
import { chart, line, padded } from "../chart.js";
import { colourBar, shade } from "../colour-scale.js";
import { element, fill } from "../dom.js";
import { count, extent, number } from "../format.js";

const POINTS = 16_384; // 128 x 128, so that states load as fast as the slider moves

function curve(holder, signal, frame) {
  let range = [0, 1];
  const label = frame.grid ? "grid point" : "row of the state";
  const plot = chart(holder, signal, {
    x: { kind: "whole", label, range: (_, low, high) => [0, high || 1] },
    y: { label: "value", range: () => range },
    series: [line("series-0")],
  });
  return (values, extremes) => {
    range = padded(...extremes);
    plot.setData([values.map((_, index) => index * frame.stride), values]);
  };
}

// The grid's first axis runs to the right and its second upward. Of a third, the middle is shown.
function map(holder, [width, height, depth = 1]) {
  const [canvas, bar] = [element("canvas", { width, height }), colourBar()];
  canvas.style.aspectRatio = Math.min(4, Math.max(0.75, width / height));
  holder.className = "map";
  fill(holder, canvas, bar.node);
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
    bar.show(least, most);
  };
}

// A curve in one dimension, and a map in two.
export function onGrid(jobId, holder, signal) {
  let paint = null;
  return {
    load: (step) => get(`${pathOf(jobId)}/states/${step}?points=${POINTS}`, signal),
    draw(frame, name, extremes) {
      const axes = frame.grid?.filter((side) => side > 1) ?? [];
      paint ??= axes.length > 1 ? map(holder, axes) : curve(holder, signal, frame);
      paint(frame.fields[name], extremes.get(name));
      return [
        frame.stride > 1 &&
          `One point in ${count(frame.stride)}${axes.length > 1 ? " along each axis" : ""} is shown.`,
        axes.length > 2 && "This is the middle of the third axis.",
      ];
    },
  };
}

// A vector can be coloured by its magnitude or by a component.
export function scalars([name, components]) {
  if (components.length === 1) return [[name, components[0]]];
  const [x, y, z] = components;
  return [
    [`${name}, magnitude`, x.map((_, point) => Math.hypot(x[point], y[point], z[point]))],
    ...components.map((values, axis) => [`${name}, ${"xyz"[axis]}`, values]),
  ];
}

// The colours span each step's own values unless asked otherwise: a part often warms more than it differs.
export async function onMesh(jobId, holder, signal, redraw) {
  const path = `${pathOf(jobId)}/surface`;
  const [{ surfaceView }, geometry] = await Promise.all([import("./surface.js"), get(path, signal)]);
  signal.throwIfAborted();
  const [paint, bar] = [surfaceView(holder, signal, geometry), colourBar()];
  const isHeld = element("input", { type: "checkbox", onchange: redraw });
  holder.after(
    bar.node,
    element("label", { class: "hint steady-scale" }, isHeld, "One colour scale for all times"),
  );
  return {
    async load(step) {
      const frame = await get(`${path}?step=${step}&geometry=false`, signal);
      const fields = Object.fromEntries(Object.entries(frame.fields).flatMap(scalars));
      return { ...frame, fields, moves: frame.displacement && frame.fields[frame.displacement] };
    },
    draw({ fields, moves, displacement }, name, extremes) {
      const largest = moves && extremes.get(`${displacement}, magnitude`)[1];
      const range = isHeld.checked ? extremes.get(name) : extent(fields[name]);
      const factor = paint(fields[name], range, moves, largest);
      bar.show(...range);
      return [
        moves && `The deformation is drawn at ${number(factor)} times its size.`,
        "Drag to turn it, and scroll to zoom.",
      ];
    },
  };
}
