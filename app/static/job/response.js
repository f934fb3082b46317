// The page of a frequency response.

import { get, pathOf } from "../api.js";
import { card, element, fill, hint, table } from "../dom.js";
import { count, dotted, number, plural, seconds } from "../format.js";
import { findModel } from "../models.js";
import { bodePlots } from "./bode.js";
import { exportCard } from "./export.js";
import { ERRORS, errorTile, tile } from "./summary.js";
import { PageWithoutSteps } from "./without-steps.js";

function tiles({ summary, size, progress }) {
  const { reduced_steps: reduced, mean_basis_size: basis, refinements: shifts } = summary;
  const { online, full } = summary.seconds;
  return [
    ERRORS.map((kind) => errorTile(summary, kind, "peak")),
    tile(
      "From the ROM",
      reduced ? `${count(reduced)} of ${count(progress.steps)}` : "none",
      `${reduced ? `with ${plural(Math.round(basis), "basis vector")}` : "each frequency solved"}\nfor ${count(size)} unknowns`,
    ),
    tile("Time", seconds(online), full !== null && `full model ${seconds(full)}`),
    shifts > 0 && tile("Shifts", count(shifts), "frequencies at which\nthe ROM was built"),
  ];
}

function peakTable({ summary: { peaks } }) {
  const rows = peaks.map((peak) => [peak.output, peak.input, number(peak.magnitude), number(peak.frequency)]);
  return card(
    "Peaks",
    element("div", { class: "table" }, table(["output", "input", "magnitude", "at Hz"], rows)),
    hint(
      "The largest among the frequencies that were asked for. A sharp resonance between two of them is higher.",
    ),
  );
}

export class ResponsePage extends PageWithoutSteps {
  #plotted = null; // ends the plots on show

  constructor(view, id, signal) {
    super(view, id, signal, "response", "frequencies");
  }

  method() {
    return dotted(this.job.strategy, `accuracy ${number(100 * this.job.request.tolerance.output)}\u00a0%`);
  }

  figures() {
    return tiles(this.job);
  }

  showResults() {
    this.view.append(peakTable(this.job), exportCard(this.job, this.signal) ?? "");
    return this.#plot({});
  }

  async #plot(query) {
    const bode = await get(`${pathOf(this.id)}/response?${new URLSearchParams(query)}`, this.signal);
    this.#plotted?.abort();
    this.#plotted = new AbortController();
    const options = bode.inputs.map((name) => new Option(name, name, false, name === bode.input));
    const onchange = this.head.guard(() =>
      this.#plot({ input: select.value }).then(() => this.results.querySelector("select").focus()),
    );
    const select = element("select", { onchange, "aria-label": "Input" }, options);
    const all = findModel(this.job.model)?.outputs.length ?? 0;
    fill(
      this.results,
      options.length > 1 &&
        element("div", { class: "row choices" }, element("label", {}, "Response to", select)),
      bodePlots(bode, AbortSignal.any([this.signal, this.#plotted.signal])),
      hint(
        "Drag across a plot to zoom in, and double-click to zoom out.",
        all > bode.outputs.length &&
          ` These are the first ${bode.outputs.length} outputs. The files have them all.`,
      ),
    );
  }
}
