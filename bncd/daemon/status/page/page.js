"use strict";

const POLL_MS = 1000;
const HISTORY_POLL_MS = 3000;
const HISTORY_REST = 10; // times as long as the last answer took, since that of a large node is long
const TIMEOUT_MS = 4000;
const PROBLEMS_SHOWN = 6;
const URGENCY = ["bad", "poor"];

const parts = { verdicts: new Map(), tunnels: new Map(), links: new Map() };
const shown = { status: null, before: null, past: null, takenAt: null };
const contact = { isLive: false, answeredAt: null };

const nameOf = (status) => status.mesh?.name || status.host;

function urgency({ verdict }) {
  const place = URGENCY.indexOf(TONES[verdict.state]);
  return place < 0 ? URGENCY.length : place;
}

function drops(status) {
  const groups = [
    ["", status.dropped],
    ["sending: ", status.send_errors],
    ...status.tunnels.map((tunnel) => [`${tunnel.name}: `, tunnel.dropped]),
  ];
  const named = groups.flatMap(([prefix, counts]) =>
    Object.entries(counts).map(([reason, total]) => [prefix + reason.replaceAll("_", " "), total]),
  );
  return new Map(named.filter(([, total]) => total > 0));
}

function drawDrops(status, earlier) {
  const before = drops(earlier ?? status);
  const chips = [...drops(status)].map(([label, total]) =>
    element("span", total > (before.get(label) ?? 0) ? "chip rising" : "chip", label, element("b", "", count(total))),
  );
  byId("drops").replaceChildren(...(chips.length ? chips : [element("p", "note", "None since the node started.")]));
}

function drawProblems({ problems, mesh, weak_links: weakLinks }) {
  const age = (Date.now() - shown.takenAt) / 1000;
  const row = (tone, subject, text) => element("li", tone, element("b", "", subject), text);
  const rows = [
    ...(mesh?.absent ?? []).toReversed().map((member) => row("bad", `${member.name} is gone. `, describeAbsence(member, age))),
    ...[...problems, ...(mesh?.problems ?? [])].map((text) => row("poor", "", text)),
    ...weakLinks.map((link) => row(link.silent ? "bad" : "poor", `${link.from} → ${link.to} `, `${link.text}.`)),
  ];
  byId("problems").replaceChildren(...shortened(rows, PROBLEMS_SHOWN, byId("more-problems")));
}

// Drawing replaces the text, and with it any selection.
const isPaused = () => !getSelection().isCollapsed;

function take(status) {
  const { tunnels, links, uptime_seconds: time } = status;
  if (time < shown.past?.uptime_seconds - POLL_MS / 1000) shown.past = null; // the node has restarted
  Object.assign(shown, { status, before: shown.status, takenAt: Date.now() });
  const urgentFirst = [...tunnels].sort((one, other) => urgency(one) - urgency(other));
  arrange(byId("verdicts"), parts.verdicts, urgentFirst, ({ name }) => name, () => new VerdictCard());
  arrange(byId("tunnels"), parts.tunnels, tunnels, ({ name }) => name, () => new TunnelCard());
  arrange(byId("links"), parts.links, links, ({ peer }) => peer, () => new LinkCard());
  for (const tunnel of tunnels) parts.tunnels.get(tunnel.name).record(time, tunnel);
  for (const link of links) parts.links.get(link.peer).record(time, link);
}

function draw() {
  const { status, past } = shown;
  if (!status || isPaused()) return;
  const own = status.mesh?.members.find(({ name }) => name === status.mesh.name);
  byId("host").textContent = nameOf(status);
  byId("about").textContent = [
    ...(own?.tunnels.flatMap(({ addresses }) => addresses) ?? []),
    `version ${status.version}`,
    `listening on ${status.listen}`,
    `up ${duration(status.uptime_seconds)}`.replaceAll(" ", "\u00a0"),
  ].join(" · ");
  byId("coding").textContent = `${isPressed(byId("coding")) ? "Hide" : "Show"} the coding: ranks, batches and the fit of each link's loss`;

  for (const tunnel of status.tunnels) parts.verdicts.get(tunnel.name).draw(tunnel, past);
  drawProblems(status);
  const traced = [...status.tunnels, { name: "Passing through", paths: [], traces: status.transit }];
  drawPaths(traced);
  drawMesh(status.mesh, traced, status.weak_links);
  drawChannel(status.mesh?.channel);
  if (past) drawEvents(past);
  for (const card of [...parts.tunnels.values(), ...parts.links.values()]) card.draw(past);
  byId("tunnels-part").hidden = status.tunnels.length === 0;
  byId("no-links").hidden = status.links.length > 0;
  drawDrops(status, shown.before);
}

function showContact() {
  const [{ isLive, answeredAt }, { status }] = [contact, shown];
  const isFailing = status?.tunnels.some(({ verdict }) => verdict.state === "failing");
  if (status) document.title = `${!isLive ? "No answer · " : isFailing ? "Failing · " : ""}bncd · ${nameOf(status)}`;
  byId("paused").hidden = !isLive || !isPaused();
  byId("state").textContent = !isLive ? "no answer" : isPaused() ? "paused" : "live";
  byId("state").className = isLive ? "pill" : "pill bad";
  document.querySelector("main").classList.toggle("stale", !isLive);
  byId("lost").hidden = isLive || !answeredAt;
  const silence = duration((Date.now() - answeredAt) / 1000);
  byId("lost").textContent = `This node has not answered for ${silence}. The page shows how things last stood.`;
}

const ask = (route, milliseconds) =>
  fetch(route, { signal: AbortSignal.timeout(milliseconds) })
    .then((response) => response.json())
    .catch(() => null);

async function poll() {
  const status = await ask("status", TIMEOUT_MS);
  setTimeout(poll, POLL_MS);
  contact.isLive = status !== null;
  if (status) contact.answeredAt = Date.now();
  if (status && !isPaused()) take(status);
  showContact();
  draw();
}

async function pollHistory() {
  const asked = Date.now();
  const history = await ask("history", 5 * TIMEOUT_MS);
  setTimeout(pollHistory, history ? Math.max(HISTORY_POLL_MS, HISTORY_REST * (Date.now() - asked)) : HISTORY_POLL_MS);
  if (history) shown.past = new Past(history);
  draw();
}

for (const button of document.querySelectorAll("button")) {
  button.addEventListener("click", () => {
    button.ariaExpanded = !isPressed(button);
    getSelection().removeAllRanges();
    draw();
  });
}
addEventListener("resize", draw);
poll().then(pollHistory);
