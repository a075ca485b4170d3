"use strict";

const SHORTEST_SPAN_SECONDS = 60; // a node that has just started fills its charts sooner
const MARGIN = { left: 40, top: 5, bottom: 18 };
const GOLDEN_ANGLE = 137.5; // keeps the hues of neighbouring batches far apart

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value * 0.9999);
}

// Draws the grid, and returns the canvas with functions from shares of each axis to pixels.
function axes(box, top, format) {
  const width = Math.max(0, box.clientWidth - MARGIN.left); // a hidden box has no size
  const height = Math.max(0, box.clientHeight - MARGIN.top - MARGIN.bottom);
  const x = (share) => MARGIN.left + share * width;
  const y = (value) => MARGIN.top + (1 - value / top) * height;
  const canvas = shape("svg", { "aria-hidden": "true" });
  for (const value of [0, top / 2, top]) {
    canvas.append(
      shape("line", { class: "grid", x1: x(0), x2: x(1), y1: y(value), y2: y(value) }),
      shape("text", { x: x(0) - 6, y: y(value) + 3.5, "text-anchor": "end" }, format(value)),
    );
  }
  const label = (share, text, anchor) =>
    canvas.append(shape("text", { x: x(share), y: box.clientHeight - 3, "text-anchor": anchor }, text));
  box.replaceChildren(canvas);
  return { canvas, x, y, width, label };
}

// Each series is { name, tone, values }, with a value or null for each step; the last is the present.
function lineChart(box, key, stepSeconds, series, { least, most = Infinity, tick, format }) {
  const top = Math.min(most, roundUp(Math.max(least, ...series.flatMap(({ values }) => values))));
  const { canvas, x, y, label } = axes(box, top, tick);
  const steps = Math.max(SHORTEST_SPAN_SECONDS / stepSeconds, ...series.map(({ values }) => values.length));
  label(0, `${duration(steps * stepSeconds)} ago`, "start");
  label(1, "now", "end");

  key.replaceChildren();
  for (const { name, tone, values } of series) {
    const points = values.map((value, step) => {
      if (value === null) return "";
      const move = (values[step - 1] ?? null) === null ? "M" : "L";
      return `${move}${x(1 - (values.length - 1 - step) / steps).toFixed(1)},${y(value).toFixed(1)}h0`;
    });
    canvas.append(shape("path", { class: "line", d: points.join(""), stroke: `var(--${tone})` }));
    const entry = element("span", "key", `${name} ${format(values.at(-1) ?? null)}`);
    entry.style.setProperty("--tone", `var(--${tone})`);
    key.append(entry);
  }
}

function rankChart(box, counts) {
  const total = Math.max(1, counts.reduce((sum, count) => sum + count));
  const highest = Math.max(8, counts.findLastIndex((count) => count > 0));
  const shares = counts.slice(0, highest + 1).map((count) => count / total);
  const top = roundUp(Math.max(0.1, ...shares));
  const { canvas, x, y, width, label } = axes(box, top, (share) => `${Math.round(share * 100)}%`);
  const step = width / shares.length;
  shares.forEach((share, rank) => {
    const place = { x: x(0) + (rank + 0.1) * step, y: y(share), width: 0.8 * step, height: y(0) - y(share) };
    canvas.append(shape("rect", { class: "bar", rx: 1.5, ...place }));
  });
  for (const rank of [0, Math.round(highest / 2), highest]) label((rank + 0.5) / shares.length, rank, "middle");
}

function sequenceStrip(box, sequence) {
  const cells = sequence.map((batch) => {
    const cell = element("i");
    cell.style.background = `hsl(${(220 + batch * GOLDEN_ANGLE) % 360} 68% 58%)`;
    cell.title = `batch ${batch + 1}`;
    return cell;
  });
  box.replaceChildren(...cells);
  box.setAttribute("aria-label", `${sequence.length} packets from ${new Set(sequence).size} batches`);
}
