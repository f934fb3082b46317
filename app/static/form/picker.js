// Choosing a model, and what is known of it.

import { get } from "../api.js";
import { button, element, prose } from "../dom.js";
import { number, plural } from "../format.js";
import { modelName } from "../models.js";
import { regionsPanel } from "./regions.js";

const size = (model) => `${plural(model.size, "unknown")}, ${model.linear ? "linear" : "nonlinear"}`;

export function modelCards(models, chosen, choose) {
  return models.map((model) =>
    element(
      "label",
      { class: "model" },
      element("input", {
        type: "radio",
        name: "model",
        value: model.id,
        checked: model.id === chosen,
        onchange: () => choose(model),
      }),
      element("strong", {}, modelName(model.id)),
      element(
        "span",
        { class: "hint" },
        model.kind === "upload" ? `${size(model)}. Uploaded as ${model.id.slice(0, 12)}…` : model.description,
      ),
    ),
  );
}

export function banner(kind, title, texts) {
  const items = texts.map((text) => element("li", {}, prose(text)));
  const content = [element("strong", {}, title), element("ul", {}, items)];
  return items.length > 0 && element("div", { class: `banner ${kind}` }, content);
}

let shown = null; // the form is rebuilt at many edits, and the picture should stay as it was turned

function regionsOf({ id, regions }) {
  if (shown?.id !== id) {
    shown?.close();
    shown = regions.length ? { id, ...regionsPanel(regions, () => get(`v1/models/${id}/regions`)) } : null;
  }
  return shown && element("div", { id: "regions" }, shown.node);
}

export function modelFacts(model, remove) {
  const mesh = model.mesh ? `, a mesh of ${plural(model.mesh.points, "point")}` : "";
  const capacity = model.heat_capacity ? `, a heat capacity of ${number(model.heat_capacity)} J/K` : "";
  const facts = `${size(model)}, ${plural(model.inputs.length, "input")}, ${plural(model.outputs.length, "output")}${mesh}${capacity}`;
  const isUpload = model.kind === "upload";
  return [
    element(
      "div",
      { class: "row" },
      element("h2", {}, modelName(model.id)),
      element("span", { class: "hint grow" }, facts, isUpload && [" · ", element("code", {}, model.id)]),
      isUpload && button("Delete this upload", remove, { class: "quiet" }),
    ),
    banner("warning", "Check this before you trust the results", model.warnings),
  ];
}

export function modelDetails(model) {
  const assumed = model.notes.filter((note) => !model.warnings.includes(note));
  return [regionsOf(model), banner("note", "What was assumed", assumed)];
}
