// What the pages of a frequency response and of modes share: they show nothing until the job has succeeded.

import { get, pathOf } from "../api.js";
import { copyAsCurl } from "../curl.js";
import { button, element, fill, hint } from "../dom.js";
import { count, dotted, isActive, moment } from "../format.js";
import { heading } from "../heading.js";
import { modelName } from "../models.js";
import { messages } from "./summary.js";

// A subclass gives `figures` (the tiles), `method` (words for the heading) and `showResults`.
export class PageWithoutSteps {
  job = null;
  messages = element("div", { class: "messages" });
  tiles = element("dl", { class: "tiles" });

  // `name` is that of the job's files, and `noun` what its progress counts.
  constructor(view, id, signal, name, noun) {
    const head = heading(id, signal);
    Object.assign(this, { view, id, signal, head, noun });
    this.results = element(
      "div",
      { class: "card results" },
      hint(`The results appear when all ${noun} are done.`),
    );
    this.downloads = [
      head.downloader("Table", `${name}.csv`),
      head.downloader("Arrays", `${name}.npz`),
      head.downloader("Plot", "plot.png"),
    ];
    const copy = head.guard(async () => copyAsCurl("v1/simulations", (await get(pathOf(id))).request));
    const again = element("a", { class: "button", href: `#new/${id}` }, "Edit and run again");
    fill(head.actions, again, button("Copy as curl", copy), this.downloads);
    fill(view, head.node, this.messages, this.tiles, this.results);
  }

  setJob(job) {
    const isNews = job.status === "succeeded" && this.job?.status !== "succeeded";
    Object.assign(this, { job, heardAt: performance.now() });
    fill(this.messages, messages(job));
    fill(this.tiles, job.summary && this.figures());
    this.results.hidden = !isActive(job) && job.status !== "succeeded";
    this.downloads.forEach((control) => (control.disabled = job.status !== "succeeded"));
    if (isNews) this.head.guard(() => this.showResults())();
  }

  drawHeading() {
    const { label, model, size, created, progress, elapsed_seconds: elapsed } = this.job;
    this.head.update(
      { ...this.job, elapsed_seconds: elapsed && elapsed + (performance.now() - this.heardAt) / 1000 },
      label || modelName(model),
      dotted(label && modelName(model), this.method(), `${count(size)} unknowns`, moment(created)),
      progress.phase === "queued"
        ? "Waiting for a worker"
        : `${count(progress.step)} of ${count(progress.steps)} ${this.noun}`,
    );
  }

  draw() {
    this.drawHeading();
  }
}
