// A field on the surface of a mesh, in three dimensions. It is loaded only for a model that has a mesh.

import * as THREE from "three";
import { shade } from "../colour-scale.js";
import { extent } from "../format.js";
import { normalised, stage } from "../stage.js";

const SHADES = 256; // as many as a colour channel has
const NO_VALUE = [150, 150, 150];
const DEFORMATION = 0.2; // of the model's radius, for its largest displacement

// The values are looked up for each pixel, since blending the corners' colours would give ones off the scale.
function palette() {
  const colours = Array.from({ length: SHADES }, (_, index) => shade(index / (SHADES - 1)));
  const bytes = [...colours, ...colours.map(() => NO_VALUE)].flatMap((rgb) => [...rgb, 255]);
  const texture = new THREE.DataTexture(new Uint8Array(bytes), SHADES, 2);
  return Object.assign(texture, { colorSpace: THREE.SRGBColorSpace, needsUpdate: true });
}

// A part is often heated from below, and is then shown from there.
function peaksUnderneath({ fields, displacement }, rest) {
  const [values] = Object.values(fields)[0];
  const heights = values.map((_, point) => rest[3 * point + 2]);
  return !displacement && heights[values.indexOf(extent(values)[1])] < 0.9 * extent(heights)[0];
}

function buildParts({ triangles, lines }, rest) {
  const position = new THREE.BufferAttribute(rest.slice(), 3);
  const uv = new THREE.BufferAttribute(new Float32Array((2 * rest.length) / 3), 2);
  const [faces, beams] = [triangles, lines].map((cells) =>
    new THREE.BufferGeometry().setAttribute("position", position).setAttribute("uv", uv).setIndex(cells),
  );
  const map = palette();
  const behindLines = { polygonOffset: true, polygonOffsetFactor: 1, polygonOffsetUnits: 1 };
  const skin = new THREE.MeshLambertMaterial({
    map,
    flatShading: true,
    side: THREE.DoubleSide,
    ...behindLines,
  });
  const parts = [
    new THREE.Mesh(faces, skin),
    new THREE.LineSegments(beams, new THREE.LineBasicMaterial({ map })),
  ];
  return { parts, position, uv };
}

// Throws where the browser has no WebGL. `draw` returns the factor by which displacements are enlarged.
export function surfaceView(holder, signal, geometry) {
  const { rest, radius, isFlat } = normalised(geometry.points);
  const { parts, position, uv } = buildParts(geometry, rest);
  const render = stage(holder, signal, parts, {
    triangles: geometry.triangles,
    position,
    isFlat,
    isFromBelow: peaksUnderneath(geometry, rest),
    label: "The state on the mesh.",
  });

  return function draw(values, [low, high], displacement, largest) {
    values.forEach((value, point) =>
      uv.setXY(point, (value - low) / (high - low || 1), value === null ? 1 : 0),
    );
    const factor = largest ? Number(((DEFORMATION * radius) / largest).toPrecision(1)) : 1;
    displacement?.forEach((component, axis) =>
      component.forEach((value, point) =>
        position.setComponent(point, axis, rest[3 * point + axis] + (factor * value) / radius),
      ),
    );
    uv.needsUpdate = position.needsUpdate = true;
    render();
    return factor;
  };
}
