// The page of a job's modes: their list, and the chosen one's shape on the mesh.

import { get, pathOf } from "../api.js";
import { colourBar } from "../colour-scale.js";
import { button, element, fill, hint, table } from "../dom.js";
import { count, extent, number, seconds } from "../format.js";
import { findModel } from "../models.js";
import { scalars } from "./pictures.js";
import { tile } from "./summary.js";
import { PageWithoutSteps } from "./without-steps.js";

const PERIOD_MS = 1600; // of the animation, whatever the mode's own
const ADD_A_MESH = "To see the shapes on the part, upload the model again with its mesh.";

const FREQUENCY = ["frequency, Hz", (mode) => number(mode.frequency, 6)];
const DAMPING = ["damping ratio", (mode) => `${number(100 * mode.damping_ratio, 3)}\u00a0%`];
const TIME_CONSTANT = ["time constant", (mode) => number(mode.time_constant, 6)];

function columnsOf(modes) {
  if (!modes.some((mode) => mode.oscillates)) return [TIME_CONSTANT, FREQUENCY];
  return modes.some((mode) => mode.time_constant)
    ? [FREQUENCY, DAMPING, TIME_CONSTANT]
    : [FREQUENCY, DAMPING];
}

// The components of a field at a phase of the motion.
const atPhase = ({ fields, imaginary }, name, phase) =>
  fields[name].map((values, axis) =>
    values.map((value, point) =>
      value === null
        ? null
        : value * Math.cos(phase) - (imaginary?.[name][axis][point] ?? 0) * Math.sin(phase),
    ),
  );

// Throws where the browser has no WebGL. The colours hold still, and a displacement swings.
async function shapePanel(id, signal) {
  const pathTo = (mode) => `${pathOf(id)}/modes/${mode}/surface`;
  const [{ surfaceView }, geometry] = await Promise.all([import("./surface.js"), get(pathTo(1), signal)]);
  signal.throwIfAborted();
  const [holder, title, bar, moving] = [element("div"), element("h2"), colourBar(), geometry.displacement];
  const paint = surfaceView(holder, signal, geometry);
  const colourings = (shape) => Object.fromEntries(Object.entries(shape.fields).flatMap(scalars));
  const options = Object.keys(colourings(geometry)).map((name) => new Option(name, name));
  const chooser = element("select", { "aria-label": "Field", hidden: options.length < 2 }, options);
  const checked = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  const swings = element("input", { type: "checkbox", checked });
  let [shape, wanted, frame] = [geometry, 1, null];

  function show() {
    const values = colourings(shape)[chooser.value];
    const range = extent(values);
    const amplitude = (phase) => extent(scalars([moving, atPhase(shape, moving, phase)])[0][1])[1];
    const largest = moving && Math.max(amplitude(0), amplitude(Math.PI / 2));
    const draw = (now) => {
      const phase = swings.checked ? (2 * Math.PI * now) / PERIOD_MS : 0;
      paint(values, range, moving && atPhase(shape, moving, phase), largest);
      if (moving && swings.checked) frame = requestAnimationFrame(draw);
    };
    cancelAnimationFrame(frame);
    bar.show(...range);
    draw(performance.now());
  }

  async function choose(mode) {
    wanted = mode;
    const loaded = await get(`${pathTo(mode)}?geometry=false`, signal);
    if (wanted !== mode) return;
    [shape, title.textContent] = [loaded, `Mode ${mode}`];
    show();
  }

  chooser.onchange = swings.onchange = show;
  signal.addEventListener("abort", () => cancelAnimationFrame(frame));
  const node = element(
    "figure",
    { id: "shape" },
    element("figcaption", {}, title, chooser),
    holder,
    bar.node,
    moving && element("label", { class: "hint steady-scale" }, swings, "Animate"),
    hint("A shape has no size of its own: its largest entry is 1. Drag to turn it, and scroll to zoom."),
  );
  return { node, choose };
}

export class ModesPage extends PageWithoutSteps {
  constructor(view, id, signal) {
    super(view, id, signal, "modes", "modes");
  }

  method() {
    return "the slowest modes";
  }

  figures() {
    const { modes, seconds: spent, full_solves: solves } = this.job.summary;
    const [swinging, decaying] = ["oscillates", "time_constant"].map((fact) =>
      modes.find((mode) => mode[fact]),
    );
    return [
      swinging && tile("Lowest natural frequency", `${number(swinging.frequency)}\u00a0Hz`),
      !swinging && decaying && tile("Longest time constant", number(decaying.time_constant)),
      tile("Time", seconds(spent.online), `${count(solves)} full solves`),
    ];
  }

  async showResults() {
    const { id, head, job } = this;
    const [columns, model] = [columnsOf(job.summary.modes), findModel(job.model)];
    let [panel, remark] = [null, model?.kind === "upload" && ADD_A_MESH];
    if (model?.mesh) {
      head.actions.append(head.downloader("ParaView", "modes.vtu"));
      try {
        [panel, remark] = [await shapePanel(id, this.signal), "Choose a mode to see its shape."];
      } catch (error) {
        remark = `The mesh cannot be drawn here. ${error.message}`;
      }
    }
    const choose = (index) =>
      head.guard(() => {
        names.forEach((name, other) => (name.ariaPressed = other === index));
        return panel.choose(index + 1);
      });
    const names = job.summary.modes.map((_, index) =>
      panel ? button(`Mode ${index + 1}`, choose(index), { class: "link" }) : `Mode ${index + 1}`,
    );
    const rows = job.summary.modes.map((mode, index) => [
      names[index],
      ...columns.map(([, cell]) => cell(mode)),
    ]);
    const list = element(
      "div",
      { class: "table" },
      table(["mode", ...columns.map(([title]) => title)], rows),
    );
    fill(this.results, element("div", { id: "modes" }, element("div", {}, list, hint(remark)), panel?.node));
    if (panel) await choose(0)();
  }
}
