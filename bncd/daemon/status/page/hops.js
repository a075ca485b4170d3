"use strict";

// Each path of a tunnel, with a row for each hop.

const PATHS_SHOWN = 4;
const HOP_COLUMNS = {
  Loss: measuredLoss,
  Rate: (hop) => byteRate(hop.rate_bytes_per_second),
  "Round trip": (hop) => millis(hop.round_trip_seconds),
  Queue: (hop) => (hop.queue_seconds === null ? NONE : `${Math.round(hop.queue_seconds * 1000)} ms`),
};

function hopRow(hop) {
  const cell = (className, ...children) => element("td", className, ...children);
  const tone = hop.broken ? "bad" : hop.worst ? "poor" : "";
  const mark = hop.broken ? "stops here" : hop.worst ? "worst" : "";
  const name = cell("name", `${hop.from} → ${hop.to} `, mark && element("span", `pill ${tone}`, mark));
  if (hop.loss !== null && hop.remark) name.append(" ", element("span", "pill", hop.remark));
  const figures = Object.entries(HOP_COLUMNS).map(([title, read]) => {
    const figure = cell("figure", read(hop));
    figure.dataset.title = title;
    return figure;
  });
  const remark = cell("remark", hop.remark);
  remark.colSpan = figures.length;
  const hasFigures = hop.loss !== null || !hop.remark;
  return element("tr", tone, cell("number", hop.number), name, ...(hasFigures ? figures : [remark]));
}

function hopTable(trace) {
  const titles = ["Hop", "", ...Object.keys(HOP_COLUMNS)].map((title) => element("th", "", title));
  const head = element("thead", "", element("tr", "", ...titles));
  const rows = trace.hops.map(hopRow);
  return element("table", "hops", head, element("tbody", "", ...rows));
}

const isBroken = ({ hops }) => hops.some((hop) => hop.broken);

// `paths` are those between which the node itself chooses.
function describeUse(trace, paths) {
  const path = paths.find(({ name }) => name === trace.path);
  const busy = path && paths.length > 1 ? `carries ${Math.round(path.share_ratio * 100)}%` : "in use";
  const use = isBroken(trace) || path?.state === "down" ? "down" : trace.in_use ? busy : trace.spare ? "standby" : "idle";
  return path?.metered ? `${use}, metered` : use;
}

function pathCard(tunnel, trace) {
  const use = element("span", trace.in_use ? "aside pill calm" : "aside", describeUse(trace, tunnel.paths));
  const title = element("div", "title", element("h3", "", tunnel.name), element("span", "note", trace.name), use);
  const isEarly = trace.hops.some((hop) => hop.early && hop.loss !== null);
  const note = isEarly ? element("p", "note", "A loss is left out until enough packets have crossed.") : "";
  return element("article", "card", title, hopTable(trace), note);
}

// The broken ones first, then those in use, and the spare ones last. In each group, those with a weak hop lead.
function pathOrder(trace) {
  const group = isBroken(trace) ? 0 : trace.in_use ? 1 : trace.spare ? 3 : 2;
  return 2 * group - trace.hops.some((hop) => hop.worst);
}

function drawPaths(tunnels) {
  const paths = tunnels.flatMap((tunnel) => tunnel.traces.map((trace) => ({ tunnel, trace })));
  paths.sort((one, other) => pathOrder(one.trace) - pathOrder(other.trace));
  const cards = shortened(paths, PATHS_SHOWN, byId("more-paths")).map(({ tunnel, trace }) => pathCard(tunnel, trace));
  byId("paths").replaceChildren(...cards);
  byId("paths-part").hidden = paths.length === 0;
}
