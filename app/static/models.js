// The models that the service offers, kept for their names and defaults.

import { get } from "./api.js";

let known = new Map();

export async function loadModels() {
  known = new Map((await get("v1/models")).models.map((model) => [model.id, model]));
  return [...known.values()];
}

export const findModel = (id) => known.get(id);

export function modelName(id) {
  const model = known.get(id);
  return (model?.kind === "upload" && model.description) || id;
}
