"use strict";

// The mesh's map, and its radio channel.

const LABELS_UP_TO = 40; // members; a larger map names only those that matter
const LONGEST_NAME = 18; // characters of a label; the rest shows when it is pointed at
const WEAK_LINKS_LABELLED = 5;
const SENDERS_SHOWN = 6;

const edgeKey = (one, other) => JSON.stringify([one, other].sort());
const seenAgo = (member) => `${member.seen_before_restart ? "about " : ""}${duration(member.seen_seconds_ago)} ago`;

// `age` is that of the node's answer, in seconds.
function describeAbsence(member, age) {
  const seen = `It was last seen ${seenAgo(member)}, at ${clockTime(member.seen_seconds_ago + age)}`;
  return member.cut_off ? `${seen}, beyond ${member.neighbours.join(", ")}, and may only be cut off.` : `${seen}.`;
}

// One for each pair that are neighbours, or were until one of them went.
function meshEdges({ members, absent }, weakLinks, names) {
  const [edges, known] = [new Map(), new Set(names)];
  const add = (one, other, facts) => {
    const key = edgeKey(one, other);
    if (known.has(one) && known.has(other)) edges.set(key, { key, ends: [one, other], ...edges.get(key), ...facts });
  };
  for (const { name, links } of members) {
    for (const link of links) add(name, link.to, link.measured ? { rate: link.rate_bytes_per_second } : {});
  }
  for (const { name, neighbours } of absent) for (const other of neighbours) add(name, other, { isGone: true });
  weakLinks.forEach((weak, place) => add(weak.from, weak.to, { weak, isLabelled: place < WEAK_LINKS_LABELLED }));
  return [...edges.values()];
}

function describeEdge({ ends, rate, weak, isGone }) {
  if (weak) return `${weak.from} → ${weak.to} ${weak.text}`;
  return ends.join(" – ") + (isGone ? ", gone" : rate ? `, about ${byteRate(rate)}` : "");
}

const edgeTone = ({ weak, isGone }) => (isGone || weak?.silent ? "silent" : weak ? "weak" : "");

function edgeLine(edge, className, places) {
  const [one, other] = edge.ends.map((name) => places.get(name));
  const ends = { x1: one.x, y1: one.y, x2: other.x, y2: other.y };
  return shape("line", { class: className, "data-ends": edge.key, ...ends }, shape("title", {}, describeEdge(edge)));
}

function edgeLabel(edge, places) {
  const [one, other] = edge.ends.map((name) => places.get(name));
  const middle = { x: (one.x + other.x) / 2, y: (one.y + other.y) / 2 + 4 };
  return shape("text", { class: `label ${edgeTone(edge)}`, "text-anchor": "middle", ...middle }, edge.weak.label);
}

// Long names often differ only at their ends.
function abridged(name) {
  const [signs, half] = [[...name], LONGEST_NAME / 2];
  return signs.length > LONGEST_NAME ? [...signs.slice(0, half), "…", ...signs.slice(1 - half)].join("") : name;
}

function memberDot(name, { x, y }, className, isNamed, absence) {
  const text = (words, dy, more) => shape("text", { x, y: y + dy, "text-anchor": "middle", ...more }, words);
  const dot = shape("circle", { cx: x, cy: y, r: isNamed ? 7 : 3.5 });
  const since = absence ? text(`seen ${seenAgo(absence)}`, 22, { class: "since" }) : "";
  return shape("g", { class: className }, shape("title", {}, name), dot, ...(isNamed ? [text(abridged(name), -13), since] : []));
}

function keepInside(box) {
  const labels = [...box.querySelectorAll("text")].map((text) => [text, text.getComputedTextLength() / 2]);
  for (const [text, half] of labels) {
    text.setAttribute("x", Math.min(Math.max(text.getAttribute("x"), half), box.clientWidth - half));
  }
}

function describeMesh({ members, absent }, weakLinks) {
  const gone = absent.length ? `, and ${absent.length} gone` : "";
  const [worst] = weakLinks;
  const links = worst ? `The worst link, ${worst.from} → ${worst.to}, ${worst.text}.` : "No link is known to be weak.";
  return `${plural(members.length, "member")} in reach${gone}. ${links}`;
}

function drawMesh(mesh, tunnels, weakLinks) {
  byId("mesh-part").hidden = !mesh;
  if (!mesh) return;
  const absences = new Map(mesh.absent.map((member) => [member.name, member]));
  const names = [...mesh.members, ...mesh.absent].map(({ name }) => name).sort();
  const edges = meshEdges(mesh, weakLinks, names);
  const labelled = edges.filter((edge) => edge.isLabelled);
  const hops = tunnels.flatMap(({ traces }) => traces.filter(({ in_use }) => in_use).flatMap(({ hops }) => hops));
  const used = new Set(hops.map((hop) => edgeKey(hop.from, hop.to)));
  const ends = [...labelled.flatMap((edge) => edge.ends), ...hops.flatMap((hop) => [hop.from, hop.to])];
  const notable = new Set([mesh.name, ...absences.keys(), ...ends]);
  const box = byId("map");
  box.classList.toggle("large", names.length > LABELS_UP_TO);
  const places = placesIn(box, names, edges);

  const member = (name) => {
    const className = `member ${name === mesh.name ? "self" : absences.has(name) ? "gone" : ""}`;
    const isNamed = names.length <= LABELS_UP_TO || notable.has(name);
    return memberDot(name, places.get(name), className, isNamed, absences.get(name));
  };
  const canvas = shape("svg", { role: "img", "aria-label": `A map of ${plural(names.length, "member")}` });
  canvas.append(
    ...edges.filter((edge) => used.has(edge.key)).map((edge) => edgeLine(edge, "route", places)),
    ...edges.map((edge) => edgeLine(edge, `edge ${edgeTone(edge)}`, places)),
    ...labelled.map((edge) => edgeLabel(edge, places)),
    ...names.map(member),
  );
  box.replaceChildren(canvas);
  keepInside(box);
  byId("mesh-note").textContent = describeMesh(mesh, weakLinks);
}

// A bar for each link that takes air on this node's radio channel.
function drawChannel(channel) {
  byId("channel-part").hidden = !channel;
  if (!channel) return;
  byId("channel-note").textContent = `${channel.text[0].toUpperCase()}${channel.text.slice(1)}.`;
  const rows = channel.links.slice(0, SENDERS_SHOWN).flatMap((link) => [
    element("span", "", `${link.from} → ${link.to}`),
    Object.assign(element("meter"), { value: link.air_ratio }),
    element("span", "note", `${Math.round(link.air_ratio * 100)}%, link of ${byteRate(link.rate_bytes_per_second)}`),
  ]);
  byId("channel-users").replaceChildren(...rows);
}
