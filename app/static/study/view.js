// A study's page: what its runs computed, how that depends on what was varied, and their Pareto fronts.

import { get, pathOf, persist } from "../api.js";
import { swatch } from "../chart.js";
import { button, card, element, fill, hint, prose } from "../dom.js";
import { count, dotted, isActive, moment, plural } from "../format.js";
import { heading } from "../heading.js";
import { causes } from "../job/advice.js";
import { studyExportCard } from "../job/export.js";
import { findModel, modelName } from "../models.js";
import { factorsOf } from "./factors.js";
import { overlayPlot } from "./overlay.js";
import { paretoPlots, responsePlot } from "./points.js";
import { FIGURES, PAGE, runTable } from "./table.js";

const MOST_RESPONSES = 12; // plots; more would be too small to read

function chooser(label, names, chosen, choose) {
  const options = names.map((name) => new Option(name, name, false, name === chosen));
  const select = element("select", { onchange: () => choose(select.value), "aria-label": label }, options);
  return names.length > 0 && element("label", {}, label, select);
}

const section = (header, ...content) => element("section", { class: "card" }, header, content);
const choices = (...content) => element("div", { class: "row choices" }, content);
const sideBySide = (plots) =>
  element(
    "div",
    { class: "side-by-side" },
    plots.map((plot) => plot.node),
  );

// The runs tend to share their warnings, so the first speaks for all.
function warnings({ rows }, explained) {
  const warned = rows.filter((row) => row.warnings.length);
  if (!warned.length) return null;
  const [{ id, index }] = warned;
  const link = element("a", { href: `#${id}` }, `Run ${index}`);
  if (!explained.has(id)) {
    explained.set(id, element("span", {}, prose(warned[0].warnings.join(" "))));
    const explain = (job) => fill(explained.get(id), prose(causes(job).join(" ")));
    get(`${pathOf(id)}?brief=true`).then(explain, () => explained.delete(id));
  }
  const text = [`${count(warned.length)} of the runs have warnings. `, link, ": ", explained.get(id)];
  return element("p", { class: "banner warning" }, text);
}

class StudyPage {
  messages = element("div");
  export = element("div");
  choice = { output: null, figure: "greatest", colouring: null };
  limit = PAGE;
  #curvesDue = 0;
  #explained = new Map(); // the warnings of runs, by their ids

  constructor(view, study, signal) {
    Object.assign(this, { study, signal, head: heading(study.id, signal) });
    const { choice, head } = this;
    const factors = (this.factors = factorsOf(study, findModel(study.model)));
    const varied = factors.filter(({ isVaried }) => isVaried);
    this.colourings = varied.filter(({ isNumeric }) => isNumeric);
    choice.colouring = this.colourings[0];
    this.overlay = overlayPlot(factors, choice, signal);
    this.responses = varied.slice(0, MOST_RESPONSES).map((one) => responsePlot(one, factors, choice, signal));
    this.fronts = paretoPlots(study, factors, signal);
    [this.overlayHeader, this.runs, this.learned] = [choices(), element("div", { class: "table" }), hint()];
    this.more = button("Show more runs", () => this.#change(() => (this.limit *= 4)));
    const figures = chooser("Value", FIGURES, choice.figure, (name) =>
      this.#change(() => (choice.figure = name)),
    );
    this.cards = {
      overlay: section(this.overlayHeader, this.overlay.node),
      responses: section(
        choices(element("h2", {}, "Against what was varied"), figures),
        sideBySide(this.responses),
      ),
      fronts: card(
        "Pareto fronts",
        hint(
          swatch("series-0", "dot"),
          " No other run is both cheaper and more accurate. Click a point to open its run.",
        ),
        sideBySide(this.fronts),
      ),
    };
    this.downloads = [
      head.downloader("Outputs", "outputs.npz"),
      head.downloader("Plot", "plot.png", () => ({ output: choice.output, figure: choice.figure })),
    ];
    fill(head.actions, head.downloader("Rows", "rows.csv"), this.downloads);
    fill(
      view,
      head.node,
      this.messages,
      Object.values(this.cards),
      card("Runs", this.learned, this.runs, this.more),
      this.export,
    );
  }

  // The curves read every run's steps, so while the study runs they get a tenth of the time at most.
  async update(study) {
    this.study = study;
    this.#draw();
    if (isActive(study) && performance.now() < this.#curvesDue) return;
    const started = performance.now();
    await this.#loadCurves();
    this.#curvesDue = performance.now() + 9 * (performance.now() - started);
  }

  async #loadCurves() {
    const { choice } = this;
    const query = new URLSearchParams(choice.output === null ? {} : { output: choice.output });
    const curves = await get(`${pathOf(this.study.id)}/curves?${query}`, this.signal);
    if (choice.output === null) this.#offerChoices(curves);
    if (curves.output === choice.output) this.#change(() => (this.curves = curves));
  }

  #offerChoices({ output, outputs }) {
    const { choice, colourings } = this;
    choice.output = output;
    const names = colourings.map(({ name }) => name);
    const load = this.head.guard(() => this.#loadCurves());
    fill(
      this.overlayHeader,
      element("h2", {}, "All runs"),
      chooser("Output", outputs, output, (name) => load((choice.output = name))),
      chooser("Colour by", names, names[0], (name) =>
        this.#change(() => (choice.colouring = colourings[names.indexOf(name)])),
      ),
    );
  }

  #change(action) {
    action();
    this.#draw();
    if (this.curves) this.overlay.update(this.study, this.curves);
  }

  #draw() {
    const { study, cards, runs } = this;
    const { step, steps } = study.progress;
    const name = study.model ? `Study of ${modelName(study.model)}` : "Study";
    const about = dotted(study.label && name, plural(steps, "run"), moment(study.created));
    this.head.update(study, study.label || name, about, `${count(step)} of ${count(steps)} runs`);
    fill(this.messages, warnings(study, this.#explained));
    cards.overlay.hidden = !this.curves?.runs.length;
    cards.responses.hidden = !(
      this.curves &&
      this.responses.length &&
      study.rows.some((row) => row.output_ranges)
    );
    cards.fronts.hidden = !study.pareto.dimension.length;
    this.downloads.forEach((control) => (control.disabled = cards.overlay.hidden));
    [...this.responses, ...this.fronts].forEach((plot) => plot.update(study));
    const focused = runs.contains(document.activeElement) && document.activeElement.id;
    fill(runs, runTable(study, this.factors, this.choice.output, this.limit));
    if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
    this.more.hidden = this.limit >= steps;
    if (!this.export.firstChild) fill(this.export, studyExportCard(study, this.signal));
    fill(
      this.learned,
      study.learned_rom && ["The chain has learned ", element("code", {}, study.learned_rom), "."],
    );
  }
}

export async function showStudy(view, id, signal) {
  let page = null;
  await persist(signal, async () => {
    const study = await get(`${pathOf(id)}?brief=true`, signal);
    await (page ??= new StudyPage(view, study, signal)).update(study);
    return !isActive(study);
  });
}
