// The page for a new run. The draft is the truth; the fields and the JSON are two views of it.

import { call, get, pathOf, post } from "../api.js";
import { copyAsCurl } from "../curl.js";
import { button, card, element, errorBox, fill, fold, hint } from "../dom.js";
import { findModel, loadModels } from "../models.js";
import { controls, labelled, locate } from "./controls.js";
import * as derivatives from "./derivatives.js";
import { Draft } from "./draft.js";
import { inputs } from "./inputs.js";
import { modelCards, modelDetails, modelFacts } from "./picker.js";
import * as response from "./response.js";
import * as sections from "./sections.js";
import { study } from "./study.js";
import { uploader } from "./upload.js";

// What every user must set stands first, in two columns, above the model's details and the other sections.
const LEADING_SECTIONS = {
  run: [[response.analysis, sections.time], [inputs]],
  response: [[response.analysis], [response.accuracy]],
  modes: [[response.analysis], [response.operatingPoint]],
};
const SECTIONS_WITHOUT_TIME = [sections.parameters, sections.results];
const MAIN_SECTIONS = [
  sections.accuracy,
  sections.start,
  sections.parameters,
  derivatives.sensitivities,
  derivatives.fit,
  sections.basis,
  sections.results,
];

let draft = Draft.kept(); // it outlives the page, so that a look at a job loses no edits
const setAside = new Map(); // the drafts of other models
let description = null;

class FormPage {
  problem = errorBox();
  cards = element("div", { class: "models", role: "radiogroup", "aria-label": "Model" });
  facts = element("div", { class: "facts" });
  leading = element("div", { class: "groups" });
  details = element("div", { class: "facts" });
  fields = element("div", { class: "groups" });
  method = element("div");
  study = element("div");
  json = element("textarea", { class: "code", rows: 16, spellcheck: false, oninput: () => this.readJson() });
  jsonFold = fold(
    "The request as JSON",
    labelled("Request", this.json, "Any field of the API can be set here, training runs too."),
    {
      ontoggle: () => this.jsonError || this.writeJson(),
    },
  );
  jsonError = null;
  run = element("button", { class: "primary" }, "Run");

  constructor(view, models, roms, signal) {
    Object.assign(this, { models, roms, signal });
    const curl = button(
      "Copy as curl",
      this.problem.guard(() => copyAsCurl(...this.submission)),
    );
    const onsubmit = (event) => {
      event.preventDefault();
      this.submit();
    };
    this.form = element(
      "form",
      { class: "card request", onsubmit, noValidate: true },
      this.facts,
      this.leading,
      this.details,
      this.fields,
      fold("Settings of the method", this.method),
      fold("Run it many times, as a study", this.study, { open: draft.isStudy }),
      this.jsonFold,
      element(
        "div",
        { class: "submit" },
        this.problem.node,
        element("div", { class: "row" }, this.run, curl),
      ),
    );
    const upload = uploader((model) => this.adopt(model), signal);
    const title = element(
      "div",
      { class: "heading" },
      element("h1", {}, "New run"),
      hint(
        "Pick a problem or bring your own. The reduced model repairs itself as it runs, to keep the accuracy that you ask for.",
      ),
    );
    fill(view, title, card("Model", this.cards, upload), this.form);
    this.showModels();
  }

  get model() {
    return findModel(draft.get("problem.model"));
  }

  get submission() {
    if (this.jsonError) throw new Error(this.jsonError);
    return draft.submission;
  }

  async adopt(model) {
    this.models = await loadModels();
    draft = Draft.ofDefaults(findModel(model?.id) ?? this.models[0]);
    this.showModels();
    this.cards.querySelector(":checked").focus();
    if (model) this.form.scrollIntoView({ block: "start" });
  }

  showModels() {
    const choose = (model) => {
      setAside.set(this.model.id, draft);
      draft = setAside.get(model.id) ?? Draft.ofDefaults(model);
      this.problem.show(null);
      this.edited(true);
    };
    fill(this.cards, modelCards(this.models, this.model.id, choose));
    this.edited(true);
  }

  edited(rebuild) {
    if (rebuild) this.showFields();
    this.run.textContent = draft.isStudy ? "Run the study" : "Run";
    this.writeJson();
    draft.keep();
  }

  showFields() {
    const { model, roms, problem } = this;
    const { id, dataset } = document.activeElement ?? {};
    const edited = (rebuild) => this.edited(rebuild);
    const context = {
      draft,
      model,
      roms,
      edited,
      guard: problem.guard,
      control: controls(draft, edited),
      schemas: description.components.schemas,
    };
    const remove = problem.guard(async () => {
      if (!confirm("Delete this uploaded model? Its jobs keep their results.")) return;
      await call(`v1/models/${model.id}`, { method: "DELETE" });
      await this.adopt(null);
    });
    fill(this.facts, modelFacts(model, remove));
    const shown = (some) => some.map((section) => section(context));
    const column = (some) => element("div", { class: "column" }, shown(some));
    fill(this.leading, LEADING_SECTIONS[draft.analysis ?? "run"].map(column));
    fill(this.details, modelDetails(model));
    fill(this.fields, shown(draft.analysis ? SECTIONS_WITHOUT_TIME : MAIN_SECTIONS));
    fill(this.method, sections.method(context));
    fill(this.study, study(context));
    for (const part of [this.method, this.study]) part.parentNode.hidden = Boolean(draft.analysis);
    const isSame = (control) =>
      dataset?.path ? control.dataset.path === dataset.path : id && control.id === id;
    [...this.form.elements].find(isSame)?.focus();
  }

  writeJson() {
    this.jsonError = null;
    if (this.jsonFold.open) this.json.value = JSON.stringify(draft.request, null, 2);
  }

  readJson() {
    try {
      const request = JSON.parse(this.json.value);
      if (!findModel(request?.problem?.model))
        throw new Error("problem.model names none of the models above");
      draft.request = request;
      this.jsonError = null;
      this.cards.querySelector(`[value="${CSS.escape(this.model.id)}"]`).checked = true;
      this.showFields();
      draft.keep();
    } catch (error) {
      this.jsonError = `The request's JSON cannot be used: ${error.message}. Correct it, or edit a field to restore it.`;
    }
  }

  async submit() {
    if (this.run.ariaDisabled) return;
    this.run.ariaDisabled = "true";
    try {
      const [path, json] = this.submission;
      const { id } = await post(`${path}?brief=true`, { json });
      if (!this.signal.aborted) location.hash = id;
    } catch (error) {
      const [text, control] = locate(this.form, error.message);
      this.problem.show(text);
      const folded = control?.closest("details");
      if (folded) folded.open = true;
      control?.focus();
      this.run.ariaDisabled = null;
    }
  }
}

export async function showForm(view, models, jobId, signal, continues) {
  document.title = "New run · romsieve";
  const [{ roms }, job] = await Promise.all([get("v1/roms", signal), jobId && get(pathOf(jobId), signal)]);
  description ??= await get("openapi.json", signal);
  if (job && !findModel(job.model))
    throw new Error("This job's model has been deleted. Upload its files again.");
  if (job) draft = continues ? Draft.after(job) : Draft.ofJob(job);
  if (!findModel(draft?.get("problem.model"))) draft = Draft.ofDefaults(models[0]);
  if (job) history.replaceState(null, "", "#new"); // so that going back keeps the edits
  const page = new FormPage(view, models, roms, signal);
  if (job) page.form.scrollIntoView({ block: "nearest" });
}
