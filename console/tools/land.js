// Writes site/land.json from Natural Earth's 1:110m land (public domain), as world-atlas packs it.
//
// The file is a list of rings, each of [longitude, latitude]. A ring's longitudes never jump at
// the date line, so they may pass ±180; Antarctica's ends a whole turn from where it starts.

import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { feature } from "topojson-client";

const source = createRequire(import.meta.url).resolve("world-atlas/land-110m.json");
const topology = JSON.parse(readFileSync(source, "utf8"));
const land = /** @type {import("geojson").FeatureCollection<import("geojson").MultiPolygon>} */ (
  /** @type {unknown} */ (feature(topology, topology.objects.land))
);

/** @param {number[][]} ring */
function unwrap(ring) {
  let previous = ring[0][0];
  const longitudes = ring.map(
    ([raw]) => (previous = raw + 360 * Math.round((previous - raw) / 360)),
  );
  const turns = Math.round((Math.min(...longitudes) + Math.max(...longitudes)) / 2 / 360);
  const round = (/** @type {number} */ degrees) => Number(degrees.toFixed(2));
  return ring.map(([, latitude], at) => [round(longitudes[at] - 360 * turns), round(latitude)]);
}

const rings = land.features.flatMap(({ geometry }) => geometry.coordinates.flat()).map(unwrap);
writeFileSync(new URL("../site/land.json", import.meta.url), `${JSON.stringify(rings)}\n`);
