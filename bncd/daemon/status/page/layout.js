"use strict";

// Where the members lie on the map: about as far apart as the hops between them.

const LAYOUT_ROUNDS = 120;
const MAP_MARGIN = { x: 44, y: 34 };

function hopsBetween(names, edges) {
  const neighbours = names.map(() => []);
  for (const { ends } of edges) {
    const [one, other] = ends.map((name) => names.indexOf(name));
    neighbours[one].push(other);
    neighbours[other].push(one);
  }
  return names.map((_, start) => {
    const hops = new Map([[start, 0]]);
    for (const [node, distance] of hops) {
      for (const next of neighbours[node]) if (!hops.has(next)) hops.set(next, distance + 1);
    }
    const beyond = Math.max(...hops.values()) + 1;
    return names.map((_, node) => hops.get(node) ?? beyond);
  });
}

// Stress majorization, from a start that the hops to four outlying members give.
function layOut(names, edges) {
  const hops = hopsBetween(names, edges);
  const best = (score) => names.reduce((chosen, _, node) => (score(node) > score(chosen) ? node : chosen), 0);
  const west = best((node) => hops[0][node]);
  const east = best((node) => hops[west][node]);
  const north = best((node) => Math.min(hops[west][node], hops[east][node]));
  const south = best((node) => Math.min(hops[west][node], hops[east][node], hops[north][node]));
  const places = names.map((_, node) => [
    (hops[west][node] - hops[east][node]) / 2 + Math.cos(node) / 10,
    (hops[north][node] - hops[south][node]) / 2 + Math.sin(node) / 10,
  ]);
  for (let round = 0; round < LAYOUT_ROUNDS && names.length > 1; round++) {
    places.forEach((_, node) => (places[node] = settled(node, places, hops[node])));
  }
  return places;
}

function settled(node, places, hops) {
  const [x, y] = places[node];
  let [sumX, sumY, weights] = [0, 0, 0];
  places.forEach(([otherX, otherY], other) => {
    if (other === node) return;
    const weight = hops[other] ** -2;
    const stretch = hops[other] / (Math.hypot(x - otherX, y - otherY) || 1);
    sumX += weight * (otherX + (x - otherX) * stretch);
    sumY += weight * (otherY + (y - otherY) * stretch);
    weights += weight;
  });
  return [sumX / weights, sumY / weights];
}

let layout = { names: null, edges: new Set(), places: [] };

// Where each member lies in the box, by name. Nobody moves when a link or a member fails.
function placesIn(box, names, edges) {
  if (JSON.stringify(names) !== layout.names || edges.some(({ key }) => !layout.edges.has(key))) {
    layout = { names: JSON.stringify(names), edges: new Set(edges.map(({ key }) => key)), places: layOut(names, edges) };
  }
  const fit = (axis, size, margin) => {
    const values = layout.places.map((place) => place[axis]);
    const middle = (Math.min(...values) + Math.max(...values)) / 2;
    const span = Math.max(1.5, Math.max(...values) - Math.min(...values));
    return values.map((value) => size / 2 + ((value - middle) / span) * (size - 2 * margin));
  };
  const [xs, ys] = [fit(0, box.clientWidth, MAP_MARGIN.x), fit(1, box.clientHeight, MAP_MARGIN.y)];
  return new Map(names.map((name, node) => [name, { x: xs[node], y: ys[node] }]));
}
