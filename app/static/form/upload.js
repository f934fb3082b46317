// Uploading a model: files that are chosen, or dropped anywhere on the page.

import { post } from "../api.js";
import { button, element, errorBox, fill, fold, hint } from "../dom.js";
import { plural } from "../format.js";
import { labelled } from "./controls.js";
import { banner } from "./picker.js";
import { regionsPanel } from "./regions.js";
import { structureControls } from "./structure.js";

let receive = null; // the form's, while it is open
let waiting = null;

async function filesOf(entry) {
  if (entry.name.startsWith(".")) return [];
  if (entry.isFile) return [await new Promise((found, failed) => entry.file(found, failed))];
  const [reader, files] = [entry.createReader(), []];
  for (let some; (some = await new Promise((found, failed) => reader.readEntries(found, failed))).length;) {
    for (const inner of some) if (inner.isFile) files.push(...(await filesOf(inner)));
  }
  return files;
}

export function acceptDrops() {
  const onFiles = (name, action) =>
    document.addEventListener(name, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dragging", name === "dragover");
      action?.(event.dataTransfer);
    });
  onFiles("dragover");
  onFiles("dragleave");
  onFiles("drop", async ({ items }) => {
    let folder;
    const found = [...items]
      .filter((item) => item.kind === "file")
      .map((item) => {
        const entry = item.webkitGetAsEntry();
        if (entry?.isDirectory) folder ??= entry.name;
        return entry?.isDirectory ? filesOf(entry) : [item.getAsFile()];
      });
    const files = (await Promise.all(found)).flat();
    if (receive) return receive(files, folder);
    waiting = [files, folder];
    location.hash = "new";
  });
}

// Text that is no JSON goes as it is, and the service says what is wrong with it.
function withFields(text, fields, name) {
  try {
    return name || Object.keys(fields).length ? JSON.stringify({ name, ...JSON.parse(text), ...fields }) : text;
  } catch {
    return text;
  }
}

export function uploader(onUploaded, signal) {
  const problem = errorBox();
  const status = element("span", { role: "status" });
  const spec = element("textarea", {
    class: "code",
    rows: 4,
    spellcheck: false,
    placeholder: '{"A": "stiffness", "grid": [40, 40]}',
  });
  const again = button("Upload again", () => send(), { disabled: true });
  const help = "Needed only where the names of the variables and files do not say what they are.";
  const structure = structureControls();
  const explaining = fold("Explain the files", [
    structure.node,
    labelled("Spec, as JSON", spec, help),
    again,
  ]);
  const survey = element("div", { class: "facts", id: "survey" });
  let [files, regions, name] = [[], null, undefined];

  function clearSurvey() {
    regions?.close();
    fill(survey);
    structure.node.hidden = false;
  }

  // A mesh came alone. Its regions are shown, with a spec to edit.
  async function showSurvey(body) {
    const found = await post("v1/meshes", { body, signal });
    clearSurvey();
    regions = regionsPanel(found.regions, () => found.picture);
    const steps = [
      "For heat conduction, put your own materials and loads into the spec below, and upload again.",
      `The sizes hold if the mesh is in ${found.spec.heat.length_unit}.`,
      "If the model has matrices, add them and the mesh all at once.",
    ];
    const doubts = banner("warning", "Check the mesh", found.warnings);
    fill(survey, banner("note", "This mesh is no model yet", steps), doubts, regions.node);
    Object.assign(spec, { value: JSON.stringify(found.spec, null, 2), rows: 20 });
    explaining.open = structure.node.hidden = true;
  }

  const send = problem.guard(async () => {
    const body = new FormData();
    files.forEach((file) => body.append("files", file));
    body.append("spec", withFields(spec.value.trim() || "{}", structure.fields(), name));
    status.textContent = `Reading ${plural(files.length, "file")}…`;
    again.disabled = false;
    try {
      const model = await post("v1/models?reuse=true", { body, signal });
      clearSurvey();
      structure.node.hidden = model.regions.length > 0;
      explaining.open ||= model.warnings.length > 0;
      await onUploaded(model);
    } catch (error) {
      if (error.code === "mesh_alone") return await showSurvey(body);
      if (files.length === 1 && error.status === 422 && !spec.value.includes('"heat"'))
        error.message += " If the model has more files, add them all at once.";
      explaining.open ||= /spec|`fixed`/.test(error.message);
      throw error;
    } finally {
      status.textContent = "";
    }
  });

  // A spec that was written for other files would misread these, so it goes.
  async function take(chosen, folder) {
    const specFile = chosen.find((file) => /\.json$/i.test(file.name));
    const matrices = chosen.filter((file) => file !== specFile);
    if (specFile || files.length) spec.value = (await specFile?.text()) ?? "";
    if (files.length && matrices.length) structure.clear();
    if (matrices.length) [files, name] = [matrices, folder];
    clearSurvey();
    if (files.length) await send();
    else problem.show("That holds no model. Add the files with its matrices.");
  }

  const onchange = () => {
    const chosen = [...picker.files];
    picker.value = "";
    take(chosen);
  };
  const picker = element("input", {
    type: "file",
    id: "model-files",
    multiple: true,
    hidden: true,
    onchange,
  });
  const zone = element(
    "div",
    { class: "drop" },
    element(
      "p",
      {},
      element("strong", {}, "Drop your model's files here"),
      " or ",
      button("choose them", () => picker.click(), { class: "link" }),
      ". ",
      status,
    ),
    hint(
      "Exports of Abaqus, ANSYS, Nastran, CalculiX or COMSOL. Or matrices named A, B, C and E, or M and K, " +
        "as MATLAB, Matrix Market, NumPy, Excel, text or zip files. Add the mesh to see the state on the part. " +
        "For heat conduction, a mesh alone will do.",
    ),
    picker,
  );
  receive = take;
  signal.addEventListener("abort", () => {
    receive = null;
    clearSurvey();
  });
  if (waiting) take(...waiting);
  waiting = null;
  return [zone, problem.node, survey, explaining];
}
