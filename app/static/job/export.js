// The card from which the ROM of a job or a study is downloaded.

import { download, get, pathOf } from "../api.js";
import { button, card, element, errorBox, fill, hint, prose } from "../dom.js";
import { number, percent, plural } from "../format.js";
import { findModel } from "../models.js";

const FILES = { FMU: "rom.fmu", "Model to upload": "rom.zip" };
const STATE_SPACE_FILES = { ...FILES, MATLAB: "rom.mat", NumPy: "rom.npz" };
const SYSTEMS = { win: /Windows/, darwin: /Mac/, linux: /Linux/ }; // as in FMI's names, and in browsers'

export function exportCard({ id, status, model: name, strategy, request }, signal) {
  const [model, { time, modes }] = [findModel(name), request.problem];
  if (status !== "succeeded" || !model || model.kind === "plugin" || time?.scheme === "steady" || modes)
    return null;
  if (!model.linear || model.extremes?.length) {
    const about = "A small model at this job's parameters. It is checked for the range of this job's inputs.";
    return downloads(id, FILES, about, signal);
  }
  const about =
    "A small state-space model at this job's parameters. It is checked for any input on this job's time scales.";
  return strategy === "full" ? null : downloads(id, STATE_SPACE_FILES, about, signal);
}

export function studyExportCard({ id, status, model }, signal) {
  if (status !== "succeeded" || findModel(model)?.kind === "plugin") return null;
  const about =
    "One small model for the ranges of this study's parameters and inputs. Those that it varied can be tuned.";
  return downloads(id, FILES, about, signal);
}

// A large model's export takes longer than one call waits.
async function described(id, fmu, signal) {
  for (;;) {
    try {
      return await get(`${pathOf(id)}/rom?fmu=${fmu}`, signal);
    } catch (error) {
      if (!error.message.startsWith("The export is still")) throw error;
    }
  }
}

function foreignBinaries(platforms) {
  const own = Object.keys(SYSTEMS).find((system) => SYSTEMS[system].test(navigator.userAgent));
  if (!platforms?.length || platforms.some((name) => name.replace(/64$|^.*-/, "") === own)) return [];
  return [
    `The FMU has binaries only for ${platforms.join(", ")}, so it will not run on this machine. Add one with \`fmpy compile\`.`,
  ];
}

function summary({ states, tolerance, error, time_scales: scales, parameters, inputs, longest_run: longest }) {
  const between = (ends) => ends.map((end) => number(end)).join(" to ");
  const ranges = [["time scales", scales], ...Object.entries(parameters), ...Object.entries(inputs)];
  const within = ranges.map(([name, ends]) => `${name} from ${between(ends)}`).join(", ");
  const runs = longest ? `, in runs of up to ${number(longest)}` : "";
  return `${plural(states, "state")}, within ${percent(Math.max(tolerance, error ?? 0))} for ${within}${runs}.`;
}

function downloads(id, files, about, signal) {
  const [problem, state, notes] = [
    errorBox(),
    element("span", { class: "hint", role: "status" }),
    element("div", { class: "messages" }),
  ];

  // The first download waits while the ROM is built. A link alone would show neither that nor a refusal.
  async function save(file) {
    state.textContent = "Building and checking the ROM…";
    try {
      const rom = await described(id, file === "rom.fmu", signal);
      const texts = [...rom.notes, ...foreignBinaries(rom.platforms)];
      fill(
        notes,
        texts.map((text) => element("p", { class: "banner warning" }, prose(text))),
      );
      await download(`${pathOf(id)}/${file}`, `${id}-${file}`, true);
      state.textContent = summary(rom);
    } catch (error) {
      state.textContent = "";
      throw error;
    }
  }

  const buttons = Object.entries(files).map(([label, file]) =>
    button(
      `↓ ${label}`,
      problem.guard(() => save(file)),
      { "aria-label": `Download ${label}` },
    ),
  );
  const node = card(
    "Export the ROM",
    hint(about),
    element("div", { class: "row" }, buttons, state),
    problem.node,
    notes,
  );
  return Object.assign(node, { id: "export" });
}
