// The regions of a mesh in three dimensions. The rest of the part is faint, so that buried ones show.

import * as THREE from "three";
import { colour } from "../chart.js";
import { normalised, stage } from "../stage.js";

// Where they coincide, lines lie on surfaces, and those on volumes.
const behind = (depth) => ({ polygonOffset: true, polygonOffsetFactor: depth, polygonOffsetUnits: depth });
const FACES = { flatShading: true, side: THREE.DoubleSide };

// Each of the `choices` has a region's `name`, `kind` and `shade`, and the `box` that shows it when ticked.
// Returns the function that draws them again.
export function regionPicture(holder, signal, { points, skin, shapes }, choices) {
  const { rest, isFlat } = normalised(points);
  const position = new THREE.BufferAttribute(rest, 3);
  const cells = (indices) => new THREE.BufferGeometry().setAttribute("position", position).setIndex(indices);

  function partOf({ name, kind, shade }) {
    const [{ triangles, lines, nodes }, color] = [shapes[name], colour(shade)()];
    if (nodes.length) return new THREE.Points(cells(nodes), new THREE.PointsMaterial({ color, size: 5 }));
    if (lines.length) {
      // A line is one pixel wide, so its ends are marked too.
      const ends = new THREE.Points(cells(lines), new THREE.PointsMaterial({ color, size: 5 }));
      return new THREE.LineSegments(cells(lines), new THREE.LineBasicMaterial({ color })).add(ends);
    }
    const depth = behind(kind === "volume" ? 2 : 1);
    return new THREE.Mesh(cells(triangles), new THREE.MeshLambertMaterial({ color, ...FACES, ...depth }));
  }

  const parts = choices.map(partOf);
  const faint = { color: "grey", transparent: true, opacity: 0.12, depthWrite: false };
  const ghost = new THREE.Mesh(
    cells(skin),
    new THREE.MeshLambertMaterial({ ...faint, ...FACES, ...behind(3) }),
  );
  const view = { triangles: skin, position, isFlat, label: "The regions on the mesh." };
  const render = stage(holder, signal, [...parts, ghost], view);

  function draw() {
    parts.forEach((part, index) => (part.visible = choices[index].box.checked));
    render();
  }

  draw();
  return draw;
}
