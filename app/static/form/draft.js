// The request that is being edited, addressed by dotted paths.

import { spanOf } from "../format.js";
import { findModel } from "../models.js";

const USUAL_STEPS = 1000; // of a job that is yet to choose them
const STATE_BYTES = 200e6; // up to which states are kept unless the user says otherwise
const COMPARED_SIZE = 200_000; // unknowns; beyond this the full model is too slow to run unasked

export const TOLERANCES = ["output", "relative", "residual"];

const keysOf = (path) => (Array.isArray(path) ? path : path.split("."));
const isObject = (value) => typeof value === "object" && value !== null;
const isSame = (a, b) => JSON.stringify(a) === JSON.stringify(b);

export class Draft {
  variations = []; // for a study: { path, values, log }, as typed
  isSampled = false;
  runs = "20";

  constructor(request) {
    this.request = request;
  }

  // The tab keeps the draft, so that a reload loses no edits. One with large tables may not fit.
  keep() {
    try {
      sessionStorage.setItem("draft", JSON.stringify(this));
    } catch {
      sessionStorage.removeItem("draft");
    }
  }

  static kept() {
    const text = sessionStorage.getItem("draft");
    return text && Object.assign(new Draft(), JSON.parse(text));
  }

  // An upload has no inputs or time span of its own, so it gets some to start from.
  static ofDefaults(model) {
    const { problem = {}, adaptation, ...rest } = structuredClone(model.defaults);
    const time = problem.time ?? { end: 5, adaptive: true };
    const temperatures = new Map(Object.entries(model.temperature_inputs));
    const inputs = problem.inputs ?? model.inputs.map((name) => temperatures.get(name) ?? 1);
    return new Draft({
      problem: { model: model.id, ...problem, parameters: { ...model.parameters }, inputs, time },
      ...rest,
      adaptation: { strategy: "auto", ...adaptation },
      compare: !rest.tolerance?.output && model.size <= COMPARED_SIZE, // an estimate makes it needless
      store_states: 8 * model.size * (time.steps ?? USUAL_STEPS) <= STATE_BYTES,
    });
  }

  // What the training runs had taken from the problem, they take from it again after an edit.
  static ofJob({ request, start_time: begins }) {
    const { problem, training } = request;
    for (const run of training?.runs ?? []) {
      const inherited = { inputs: problem.inputs, parameters: problem.parameters, step: problem.time.step };
      for (const name in inherited) if (isSame(run[name], inherited[name])) delete run[name];
    }
    const withoutNulls = (name, value) => (value === null && name !== "compress_every" ? undefined : value);
    const draft = new Draft(JSON.parse(JSON.stringify(request, withoutNulls)));
    if (problem.time.adaptive)
      for (const name of ["steps", "stretches"]) delete draft.request.problem.time[name];
    // Elsewhere the service fills it in, and it would slow a run that is then given an accuracy.
    const hadChoice = request.adaptation.strategy === "auto" && request.tolerance.output;
    if (request.adaptation.verify && !hadChoice) draft.set("adaptation.verify", undefined);
    return Object.assign(draft, { begins });
  }

  // The same again, from where the job ended. A steady job has no time span to repeat.
  static after(job) {
    const draft = Draft.ofJob(job);
    for (const path of ["problem.initial_state", "fit", "sensitivities"]) draft.set(path, undefined);
    draft.set("problem.start_from", job.id);
    draft.begins += spanOf(job);
    if (draft.get("problem.time.adaptive")) draft.set("problem.time.end", draft.begins + spanOf(job));
    if (draft.get("problem.time.scheme") === "steady") draft.set("problem.time", {});
    return draft;
  }

  get(path) {
    return keysOf(path).reduce((node, key) => node?.[key], this.request);
  }

  // `undefined` removes the field.
  set(path, value) {
    const keys = keysOf(path);
    if (value === undefined && this.get(path) === undefined) return;
    const parent = keys
      .slice(0, -1)
      .reduce((node, key) => (isObject(node[key]) ? node[key] : (node[key] = {})), this.request);
    if (value === undefined && !Array.isArray(parent)) delete parent[keys.at(-1)];
    else parent[keys.at(-1)] = value ?? "";
  }

  // What it asks for in place of a run in time, if anything. A field that is being typed in may be empty.
  get analysis() {
    return this.get("problem.frequencies") != null
      ? "response"
      : this.get("problem.modes") != null
        ? "modes"
        : null;
  }

  get isStudy() {
    return !this.analysis && this.variations.some(({ path, values }) => path || values);
  }

  // A parameter or an input may be given by its name alone.
  pathOf(name) {
    const { parameters, inputs } = findModel(this.get("problem.model"));
    if (Object.hasOwn(parameters, name)) return `problem.parameters.${name}`;
    if (!inputs.includes(name)) return name;
    return `problem.inputs.${Array.isArray(this.get("problem.inputs")) ? inputs.indexOf(name) : name}`;
  }

  // The route and the body to post.
  get submission() {
    const request = { ...this.request };
    if (this.analysis) return ["v1/simulations", ONLY[this.analysis](request)];
    if (request.rom) delete request.training;
    if (!this.isStudy) return ["v1/simulations", request];
    const filled = this.variations
      .filter(({ path, values }) => path || values)
      .map((one) => ({ ...one, path: this.pathOf(one.path.trim()) }));
    const vary = Object.fromEntries(filled.map(({ path, values }) => [path, listOf(values)]));
    const kind = TOLERANCES.find((name) => `tolerance.${name}` in vary);
    if (kind) request.tolerance = ofKind(request.tolerance, kind, vary[`tolerance.${kind}`][0]);
    const ranges = () => Object.fromEntries(filled.map((one) => [one.path, rangeOf(one)]));
    const design = this.isSampled ? { sample: { runs: typed(this.runs), ranges: ranges() } } : { vary };
    return [
      "v1/studies",
      { base: { ...request, store_states: false }, ...design, chain: Boolean(this.chain) },
    ];
  }
}

// The draft keeps its inputs and time span, for a change of mind.
const ONLY = {
  response: ({ problem: { model, parameters, frequencies }, tolerance, adaptation, compare, label }) => ({
    problem: { model, parameters, frequencies },
    tolerance,
    adaptation,
    compare,
    label,
  }),
  modes: ({ problem: { model, resolution, parameters, modes, initial_state: start, inputs }, label }) => ({
    problem: {
      model,
      resolution,
      parameters,
      modes,
      initial_state: start,
      ...(start === "steady" && { inputs }),
    },
    label,
  }),
};

// A tolerance of this kind, with those of the earlier one's settings that apply to it.
export function ofKind({ output, absolute, scale_aware: isAware } = {}, kind, value) {
  return kind === "output"
    ? { output: value, absolute }
    : { [kind]: value, scale_aware: Boolean(output || isAware) };
}

function rangeOf({ path, values, log }) {
  const [low, high, ...more] = listOf(values);
  if (high === undefined || more.length)
    throw new Error(`The range of ${path} needs two numbers, its least and its greatest, such as 5, 40.`);
  return { low, high, log: Boolean(log) };
}

// Text that is no number stays text, and the service says what is wrong with it.
export function typed(text) {
  const trimmed = text.trim();
  if (!trimmed) return undefined;
  return Number.isFinite(Number(trimmed)) ? Number(trimmed) : trimmed;
}

function listOf(text) {
  try {
    return JSON.parse(`[${text}]`);
  } catch {
    return text
      .split(/,(?![^(]*\))/)
      .map(typed)
      .filter((value) => value !== undefined);
  }
}
