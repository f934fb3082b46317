// A finished job's figures, and what it has to say.

import { card, element, hint, prose, table } from "../dom.js";
import { count, digitsFor, number, percent, plural, seconds } from "../format.js";
import { warningBanners } from "./advice.js";

const MOST_OUTPUTS = 100; // rows; a longer table is better read as a file
export const ERRORS = [
  { field: "output_errors", label: "Output error", source: "against the full model" },
  { field: "estimated_errors", label: "Estimated error", source: "from the reduction" },
  { field: "time_step_errors", label: "Time step's error", source: "as estimated" },
];

const known = (errors) => Object.entries(errors ?? {}).filter(([, value]) => value !== null);

export const tile = (label, value, detail) =>
  element(
    "div",
    {},
    element("dt", {}, label),
    element("dd", { class: "figure" }, value),
    element("dd", { class: "hint" }, detail),
  );

export function errorTile(summary, { field, label, source }, scale = "swing") {
  const [worst] = known(summary[field]).sort((a, b) => b[1] - a[1]);
  return worst && tile(label, percent(worst[1]), `of the ${scale} of ${worst[0].slice(0, 30)},\n${source}`);
}

// A summary from before these figures were kept has only the mean over all steps.
function reductionTile({ summary, size, progress }) {
  const { reduced_steps: reduced, mean_basis_size: basis, mean_dimension: mean } = summary;
  const unknowns = `${count(size)} unknowns`;
  if (reduced == null) return tile("Mean dimension", number(mean, 3), `of ${unknowns}`);
  if (!reduced) return tile("Reduced steps", "none", `each step solved\nfor all ${unknowns}`);
  const share = Math.max(1, Math.floor((100 * reduced) / progress.step));
  return tile(
    "Reduced steps",
    `${share}\u00a0%`,
    `with ${plural(Math.round(basis), "basis vector")}\nfor ${unknowns}`,
  );
}

export function tiles(job) {
  const { summary, strategy, request } = job;
  if (!summary) return [];
  const { online, full, training } = summary.seconds;
  const residual = summary.max_residual === null ? "not verified" : number(summary.max_residual, 3);
  const adapted = `${plural(summary.refinements, "refinement")},\n${plural(summary.compressions, "compression")}`;
  const others = [full !== null && `full model ${seconds(full)}`, `training ${seconds(training)}`]
    .filter(Boolean)
    .join(",\n");
  return [
    ERRORS.map((kind) => errorTile(summary, kind)),
    !summary.output_errors &&
      summary.output_error !== null &&
      tile("Output error", percent(summary.output_error), "of all outputs together,\nagainst the full model"),
    reductionTile(job),
    tile(request.store_states ? "Time, with states" : "Online time", seconds(online), others),
    !request.tolerance.output &&
      tile(
        "Largest residual",
        residual,
        strategy === "fixed"
          ? "absolute; this strategy\npromises nothing"
          : "absolute; each step\nmet its tolerance",
      ),
    tile("Full solves", count(summary.full_solves), adapted),
  ];
}

// `names` has the model's order of the outputs.
export function outputTable({ summary }, names) {
  if (!summary?.output_ranges) return null;
  const errors = ERRORS.filter(({ field }) => known(summary[field]).length);
  const rows = names.slice(0, MOST_OUTPUTS).map((name) => {
    const values = ["least", "greatest", "last"].map((figure) => summary.output_ranges[name][figure]);
    return [
      name,
      ...values.map((value) => number(value, digitsFor(values, 4))),
      ...errors.map(({ field }) => percent(summary[field][name])),
    ];
  });
  const titles = ["output", "least", "greatest", "last", ...errors.map(({ label }) => label.toLowerCase())];
  const notes = [
    errors.length && "An error is a share of the output's swing: the farthest that it moves from its start.",
    summary.state_error !== null && `The state's mean error is ${percent(summary.state_error)}.`,
  ].filter(Boolean);
  return card("Each output", element("div", { class: "table" }, table(titles, rows)), hint(notes.join(" ")));
}

export function messages(job) {
  const banner = (kind, ...text) =>
    element("p", { class: `banner ${kind}`, role: kind === "error" ? "alert" : null }, text);
  const kept =
    job.progress.step > 0 &&
    !job.request.problem.frequencies &&
    ` The ${plural(job.progress.step, "step")} before that can be seen below.`;
  return [
    job.error && banner("error", element("strong", {}, "The run failed. "), prose(job.error.message), kept),
    warningBanners(job),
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
