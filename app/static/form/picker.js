// Choosing a model, and what is known of it.

import { button, element, prose } from "../dom.js";
import { count, plural } from "../format.js";
import { modelName } from "../models.js";

const size = (model) => `${count(model.size)} unknowns, ${model.linear ? "linear" : "nonlinear"}`;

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

export function modelFacts(model, remove) {
  const facts = `${size(model)}, ${plural(model.inputs.length, "input")}, ${plural(model.outputs.length, "output")}`;
  const isUpload = model.kind === "upload";
  const notes = element(
    "ul",
    {},
    model.notes.map((note) => element("li", {}, prose(note))),
  );
  return [
    element(
      "div",
      { class: "row" },
      element("h2", {}, modelName(model.id)),
      element("span", { class: "hint grow" }, facts, isUpload && [" · ", element("code", {}, model.id)]),
      isUpload && button("Delete this upload", remove, { class: "quiet" }),
    ),
    model.notes.length > 0 &&
      element("div", { class: "banner note" }, element("strong", {}, "What was assumed"), notes),
  ];
}
