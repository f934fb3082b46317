// A mesh's regions: a table of their sizes, beside a picture of those that are ticked.

import { PALETTE_SIZE, swatch } from "../chart.js";
import { element, fill, hint, table } from "../dom.js";
import { count, number } from "../format.js";

const WHOLE = ["all", "outside"]; // they would hide the others

function size({ volume, area, count: nodes }) {
  if (volume) return `${number(volume)} m³`;
  return area ? `${number(area)} m²` : `${count(nodes)} nodes`;
}

// `load` gives the picture. `close` frees what draws it.
export function regionsPanel(regions, load) {
  const closing = new AbortController();
  const holder = element("div", { "aria-label": "The regions on the mesh" });
  const hasNames = regions.some(({ name }) => !WHOLE.includes(name));
  const hasCapacity = regions.some((region) => region.heat_capacity);
  let draw = null;
  const choices = regions.map(({ name, kind }, index) => ({
    name,
    kind,
    shade: `series-${index % PALETTE_SIZE}`,
    box: element("input", {
      type: "checkbox",
      checked: hasNames ? !WHOLE.includes(name) : name === "all",
      onchange: () => draw?.(),
    }),
  }));
  const rows = regions.map((region, index) => [
    element("label", {}, choices[index].box, swatch(choices[index].shade, "dot"), region.name),
    size(region),
    ...(hasCapacity ? [region.heat_capacity && `${number(region.heat_capacity)} J/K`] : []),
  ]);

  async function showPicture() {
    const [picture, { regionPicture }] = await Promise.all([load(), import("./region-picture.js")]);
    if (!picture) throw new Error("They have too many triangles.");
    if (!closing.signal.aborted) draw = regionPicture(holder, closing.signal, picture, choices);
  }

  showPicture().catch((error) => fill(holder, hint(`The regions cannot be drawn here. ${error.message}`)));
  const titles = ["Region", "Size", ...(hasCapacity ? ["Heat capacity"] : [])];
  const list = element("div", { class: "region-list" }, table(titles, rows));
  return { node: element("div", { class: "regions" }, holder, list), close: () => closing.abort() };
}
