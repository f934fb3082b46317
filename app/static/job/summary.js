// A finished job's figures, and what it has to say.

import { element, prose } from "../dom.js";
import { count, number, percent, plural, seconds } from "../format.js";

const tile = (label, value, detail) =>
  element(
    "div",
    {},
    element("dt", {}, label),
    element("dd", { class: "figure" }, value),
    element("dd", { class: "hint" }, detail),
  );

export function tiles({ summary, size, strategy, request }) {
  if (!summary) return [];
  const { online, full, training } = summary.seconds;
  const residual = summary.max_residual === null ? "not verified" : number(summary.max_residual, 3);
  const adapted = `${plural(summary.refinements, "refinement")},\n${plural(summary.compressions, "compression")}`;
  const others = [full !== null && `full model ${seconds(full)}`, `training ${seconds(training)}`]
    .filter(Boolean)
    .join(",\n");
  return [
    tile(
      "Mean dimension",
      number(summary.mean_dimension, 3),
      `of ${count(size)} unknowns,\nat most ${count(summary.max_dimension)}`,
    ),
    tile(
      "Largest residual",
      residual,
      strategy === "fixed"
        ? "absolute; this strategy\npromises nothing"
        : "absolute; each step\nmet its tolerance",
    ),
    summary.output_error !== null &&
      tile(
        "Output error",
        percent(summary.output_error),
        `against the full model;\nstate error ${percent(summary.state_error)}`,
      ),
    tile(request.store_states ? "Time, with storing states" : "Online time", seconds(online), others),
    tile("Full solves", count(summary.full_solves), adapted),
  ];
}

export function messages(job) {
  const banner = (kind, ...text) =>
    element("p", { class: `banner ${kind}`, role: kind === "error" ? "alert" : null }, text);
  const kept =
    job.progress.step > 0 && ` The ${plural(job.progress.step, "step")} before that can be seen below.`;
  return [
    job.error && banner("error", element("strong", {}, "The run failed. "), prose(job.error.message), kept),
    job.warnings.map((text) => banner("warning", prose(text))),
    job.notes.map((text) => banner("note", prose(text))),
    job.summary?.learned_rom &&
      banner(
        "note",
        "It learned ",
        element("code", {}, job.summary.learned_rom),
        ". A new run can start from that.",
      ),
  ];
}
