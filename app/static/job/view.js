// A job's page, drawn as its steps arrive.

import { events, get, pathOf, persist, service } from "../api.js";
import { copyAsCurl } from "../curl.js";
import { button, element, fill, hint } from "../dom.js";
import { count, dotted, isActive, moment, number } from "../format.js";
import { heading } from "../heading.js";
import { findModel, modelName } from "../models.js";
import { derivativeCards, fitProgress } from "./derivatives.js";
import { exportCard } from "./export.js";
import { timePlots } from "./plots.js";
import { ModesPage } from "./modes.js";
import { ResponsePage } from "./response.js";
import { statePanel } from "./state.js";
import { messages, outputTable, tiles } from "./summary.js";
import { Timeline } from "./timeline.js";
import { Trace } from "./trace.js";

const PHASES = {
  queued: "Waiting for a worker",
  training: "Training the ROM",
  differentiating: "Finding the sensitivities",
  learning: "Saving what it learned",
};

function description({ request: { tolerance, problem }, label, model, strategy, size, created, study }) {
  let bound = `tolerance ${number(tolerance.residual)}`;
  if (tolerance.relative) bound = `relative tolerance ${number(tolerance.relative)}`;
  if (tolerance.output) bound = `accuracy ${number(100 * tolerance.output)}\u00a0%`;
  return [
    dotted(label && modelName(model), strategy, bound, `${count(size)} unknowns`, moment(created)),
    study && [" · ", element("a", { href: `#${study}` }, "part of a study")],
    problem.start_from && [
      " · ",
      element("a", { href: `#${problem.start_from}` }, "continues an earlier job"),
    ],
  ];
}

// The stream sends the job only when its phase changes, so its times are carried forward here.
function later(job, passed, received) {
  if (job.elapsed_seconds == null) return job;
  const { phase, step, steps } = job.progress;
  const isMeasured = phase === "stepping" && received > step && passed > 1;
  return {
    ...job,
    elapsed_seconds: job.elapsed_seconds + passed,
    remaining_seconds: isMeasured ? (passed * (steps - received)) / (received - step) : job.remaining_seconds,
  };
}

function progress(job, received) {
  const { phase, step, steps } = job.progress;
  if (!isActive(job) && received < step) return `Loading step ${count(received)} of ${count(step)}`;
  if (phase === "fitting") return fitProgress(job.progress);
  return PHASES[phase] ?? `${count(received)} of ${count(steps)} steps`;
}

class JobPage {
  job = null;
  trace = null;

  constructor(view, id, signal) {
    Object.assign(this, { view, id, signal, head: heading(id, signal) });
    this.messages = element("div", { class: "messages" });
    this.tiles = element("dl", { class: "tiles" });
    [this.outputs, this.export] = [element("div"), element("div")];
    this.derivatives = element("div", { class: "derivatives" });
    this.results = element("div", { class: "card results" }, hint("The plots begin with the first step."));
  }

  setJob(job) {
    const { head, id } = this;
    if (!this.job) {
      const checked = job.request.adaptation.verify === null; // only then may some steps differ in it
      this.downloads = [
        head.downloader("Steps", "steps.csv", () => ({ full_outputs: true, errors: true, checked })),
        head.downloader("Plot", "plot.png"),
      ];
      if (job.request.store_states) this.downloads.push(head.downloader("States", "states.npy"));
      if (job.request.store_states && findModel(job.model)?.mesh) {
        const step = () => ({ step: this.trace.step[this.timeline.index] });
        this.downloads.push(head.downloader("ParaView", "states.vtu", step));
      }
      const again = element("a", { class: "button", href: `#new/${id}` }, "Edit and run again");
      this.onward = element("a", { class: "button", href: `#continue/${id}` }, "Continue");
      fill(
        head.actions,
        again,
        this.onward,
        button(
          "Copy as curl",
          head.guard(async () => copyAsCurl("v1/simulations", (await get(pathOf(id))).request)),
        ),
        this.downloads,
      );
      fill(
        this.view,
        head.node,
        this.messages,
        this.tiles,
        this.derivatives,
        this.results,
        this.outputs,
        this.export,
      );
    }
    this.onward.hidden = job.status !== "succeeded";
    Object.assign(this, { job, heardAt: performance.now() });
    fill(this.messages, messages(job));
    fill(this.tiles, tiles(job));
    if (!this.derivatives.firstChild) fill(this.derivatives, derivativeCards(job, head, this.signal));
    if (!this.export.firstChild) fill(this.export, exportCard(job, this.signal));
  }

  addStep(step) {
    // JavaScript sorts keys that look like numbers, so the model's own order is preferred.
    this.trace ??= new Trace(this.job, findModel(this.job.model)?.outputs ?? Object.keys(step.outputs));
    this.trace.add(step);
  }

  drawHeading() {
    const { job, trace, head } = this;
    const received = trace?.received ?? 0;
    const current = later(job, (performance.now() - this.heardAt) / 1000, received);
    head.update(
      current,
      job.label || modelName(job.model),
      description(job),
      progress(job, received),
      received,
    );
    this.downloads.forEach((control) => (control.disabled = !received));
  }

  draw() {
    const { job, trace } = this;
    this.drawHeading();
    this.results.hidden = !trace && !isActive(job) && !job.progress.step;
    if (!trace) return;
    if (!this.timeline) this.#layOutResults();
    this.timeline.grew(job);
    this.state?.settleScale(job);
    if (!this.outputs.firstChild) fill(this.outputs, outputTable(job, trace.allNames));
  }

  #layOutResults() {
    const { job, trace, signal } = this;
    const timeline = (this.timeline = new Timeline(trace, signal));
    this.state = job.request.store_states ? statePanel(job, timeline, signal) : null;
    const notes = [
      "Drag across a plot to zoom in, and double-click to zoom out.",
      trace.stride > 1 && `Each point stands for ${trace.stride} steps, with their largest residual.`,
      !this.state && "To see the state as well, run again and keep the states.",
    ];
    const plots = element("div", { class: "plots" }, timePlots(timeline, signal));
    const panels = element(
      "div",
      { class: this.state ? "panels with-state" : "panels" },
      plots,
      this.state?.node,
    );
    fill(this.results, timeline.node, panels, hint(notes.filter(Boolean).join(" ")));
  }
}

// Drawing takes a fifth of the time at most, so that a long run leaves the page responsive.
function throttled(draw, signal) {
  let [timer, due] = [null, 0];
  const run = async () => {
    const started = performance.now();
    if (!signal.aborted) draw();
    await Promise.resolve(); // uPlot paints in a microtask
    due = performance.now() + Math.max(60, 4 * (performance.now() - started));
    timer = null;
  };
  return () => (timer ??= setTimeout(run, due - performance.now()));
}

export async function showJob(view, id, signal) {
  const { request } = await get(`${pathOf(id)}?brief=true`, signal);
  const Page = request.problem.modes ? ModesPage : request.problem.frequencies ? ResponsePage : JobPage;
  const page = new Page(view, id, signal);
  const redraw = throttled(() => page.draw(), signal);
  const clock = setInterval(() => page.job?.status === "running" && page.drawHeading(), 1000);
  signal.addEventListener("abort", () => clearInterval(clock));
  await persist(signal, async () => {
    for await (const batch of events(
      `${pathOf(id)}/events?brief=true&after=${page.trace?.received ?? 0}`,
      signal,
    )) {
      for (const [name, data] of batch) {
        if (name === "step") page.addStep(data);
        else if (data.request) page.setJob(data);
        else return false; // it was deleted, as the next attempt will be told
      }
      if (batch.length) redraw();
      if (batch.at(-1)?.[0] === "end") return true;
    }
  });
  service.dispatchEvent(new Event("changed"));
}
