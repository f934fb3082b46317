// A job's steps, as the columns that the plots draw.

import { exponent } from "../chart.js";

const MOST_POINTS = 500_000; // more would make each redraw lag
const MOST_OUTPUT_VALUES = 10_000_000; // about 80 MB in the tab

export class Trace {
  received = 0;
  step = [];
  time = [];
  dimension = []; // null at a step that was not reduced
  unreduced = [];
  refined = []; // the dimension, at the steps to mark
  compressed = [];
  residual = []; // of the checked steps; exponents, like the next two
  estimatedResidual = []; // of the others
  tolerance = [];
  inputs = new Map(); // the controlled ones, by name
  isReduced = false; // whether any step was
  hasErrors = false;
  hasEstimatedResiduals = false;

  // Only the first `names` are kept, where all would not fit in memory.
  constructor(job, names) {
    this.stride = Math.ceil(job.progress.steps / MOST_POINTS);
    const affordable = Math.floor((MOST_OUTPUT_VALUES * this.stride) / job.progress.steps);
    this.names = names.slice(0, Math.min(100, affordable));
    this.allNames = names;
    this.outputs = this.names.map(() => []);
    this.errors = job.request.tolerance.output ? this.names.map(() => []) : []; // exponents
    this.fullOutputs = job.request.compare ? this.names.map(() => []) : [];
    this.size = job.size;
    this.takesFullSteps = ["auto", "full"].includes(job.strategy); // where n would dwarf the other steps
  }

  get length() {
    return this.step.length;
  }

  // Steps that share a point leave it their last values, their largest residual and all their marks.
  add(step) {
    const at = Math.floor(this.received++ / this.stride);
    const isUnreduced = this.takesFullSteps && step.dimension === this.size;
    const dimension = isUnreduced ? null : step.dimension;
    this.isReduced ||= !isUnreduced;
    this.step[at] = step.step;
    this.time[at] = step.time;
    this.dimension[at] = dimension;
    this.unreduced[at] = isUnreduced ? 1 : 0;
    this.refined[at] = step.refinements || this.refined[at] ? dimension : null;
    this.compressed[at] = step.compressions || this.compressed[at] ? dimension : null;
    const residual = exponent(step.residual);
    const residuals = step.checked ? this.residual : this.estimatedResidual;
    this.residual[at] ??= null;
    this.estimatedResidual[at] ??= null;
    this.hasEstimatedResiduals ||= !step.checked && residual !== null;
    if (residuals[at] === null || residual > residuals[at]) {
      residuals[at] = residual;
      this.tolerance[at] = exponent(step.tolerance);
    }
    for (const [name, value] of Object.entries(step.inputs ?? {})) {
      if (!this.inputs.has(name)) this.inputs.set(name, []);
      this.inputs.get(name)[at] = value;
    }
    this.names.forEach((name, index) => {
      this.outputs[index][at] = step.outputs[name];
      if (this.errors.length) this.errors[index][at] = exponent(step.errors?.[name]);
      this.hasErrors ||= this.errors[index]?.[at] != null;
      if (this.fullOutputs.length) this.fullOutputs[index][at] = step.full_outputs?.[name] ?? null;
    });
  }
}
