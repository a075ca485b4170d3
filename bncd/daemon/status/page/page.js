"use strict";

const POLL_MS = 1000;
const TIMEOUT_MS = 4000;
const NONE = "–";

const byId = (id) => document.getElementById(id);
const brief = (number) => String(Number(number.toPrecision(3)));
const count = (number) => number.toLocaleString("en");
const percent = (share) => (share === null ? NONE : `${(share * 100).toFixed(1)}%`);
const millis = (seconds) => (seconds === null ? NONE : `${brief(seconds * 1000)} ms`);

function scaled(number, unit = "") {
  const [scale, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([least]) => number >= least) ?? [1, ""];
  return `${brief(number / scale)}${unit && " "}${prefix}${unit}`;
}

const bitRate = (bits) => (bits === null ? NONE : scaled(bits, "bit/s"));

function duration(seconds) {
  const [scale, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([one]) => seconds >= 2 * one) ?? [1, "s"];
  return `${Math.floor(seconds / scale)} ${unit}`;
}

// A tunnel's or a link's card, with the reports that it has seen.
class Card {
  constructor(template) {
    this.root = byId(template).content.firstElementChild.cloneNode(true);
    this.samples = [];
    for (const slot of this.root.querySelectorAll("[data-slot]")) this[slot.dataset.slot] = slot;
  }

  record(time, report) {
    const last = this.samples.at(-1);
    const rate = (read) => (last ? Math.max(0, read(report) - read(last.report)) / (time - last.time) : null);
    this.samples = this.samples.filter((sample) => time - sample.time <= WINDOW_SECONDS);
    this.samples.push({ time, report, ...this.rates(rate) });
  }

  // Each figure is [label, value, detail, alarming].
  showFigures(figures) {
    const cells = figures.map(([label, value, detail, alarming]) =>
      element("div", "", element("dt", "", label), element("dd", alarming && "bad", value, element("small", "", detail))),
    );
    this.figures.replaceChildren(...cells);
  }
}

class TunnelCard extends Card {
  constructor() {
    super("tunnel");
  }

  rates(rate) {
    return {
      accepted: rate((tunnel) => tunnel.accepted_bytes * 8),
      delivered: rate((tunnel) => tunnel.delivered_bytes * 8),
      losing: rate((tunnel) => tunnel.lost),
      shedding: rate((tunnel) => tunnel.shed),
      batches: rate((tunnel) => tunnel.batches_by_rank.reduce((sum, batches) => sum + batches)),
    };
  }

  draw() {
    const now = this.samples.at(-1);
    const tunnel = now.report;
    const relay = tunnel.role === "relay";
    this.name.textContent = tunnel.name;
    this.role.textContent = tunnel.role;
    this.aside.textContent = tunnel.next === null ? "ends here" : `to ${tunnel.next}`;
    this.showFigures(relay ? this.relayFigures(now) : this.endFigures(now));

    this.trafficPanel.hidden = relay;
    this.ranksPanel.hidden = tunnel.role === "source" && !tunnel.batches_by_rank.some(Boolean);
    const series = [
      { name: "sent", tone: "orange", value: (sample) => sample.accepted },
      { name: "delivered", tone: "blue", value: (sample) => sample.delivered },
    ];
    lineChart(this.traffic, this.trafficKey, this.samples, series, { least: 1000, tick: scaled, format: () => "" });
    this.drawRanks(tunnel);
    this.drawPath(tunnel.path);
  }

  endFigures({ report, accepted, delivered, losing, shedding }) {
    return [
      ["Sent", bitRate(accepted), `${count(report.accepted)} datagrams`],
      ["Delivered", bitRate(delivered), `${count(report.delivered)} datagrams`],
      ["Lost", count(report.lost), "on the way here", losing > 0],
      ["Shed", count(report.shed), "for want of room", shedding > 0],
    ];
  }

  relayFigures({ report, batches }) {
    return [
      ["Batches", batches === null ? NONE : brief(batches), "a second"],
      ["Flows", count(report.flows), "passing through"],
      ["Blocks", count(report.blocks), "held now"],
    ];
  }

  drawRanks(tunnel) {
    const before = this.samples[0].report.batches_by_rank;
    const recent = tunnel.batches_by_rank.map((batches, rank) => Math.max(0, batches - before[rank]));
    const counts = recent.some(Boolean) ? recent : tunnel.batches_by_rank;
    const total = counts.reduce((sum, batches) => sum + batches);
    const ranks = counts.reduce((sum, batches, rank) => sum + batches * rank, 0);
    this.ranksKey.textContent = total ? `mean ${(ranks / total).toFixed(1)}` : "none yet";
    rankChart(this.ranks, counts);
  }

  drawPath(path) {
    this.path.hidden = path === null;
    if (path === null) return;
    this.path.textContent =
      `${path.reported ? "Reported" : "Assumed"} path: ${path.hops} ${path.hops === 1 ? "hop" : "hops"}, ` +
      `${millis(path.delay_seconds)}, room for ${bitRate(path.capacity_bytes_per_second * 8)}. ` +
      `Blocks of ${path.block_size} × ${path.batch_size} rows, up to ${count(path.row_bytes)} bytes each.`;
  }
}

const LIMITS = {
  cap: "limited by its cap",
  queue: "limited by a queue",
  policer: "limited by a policer",
  cpu: "limited by the CPU",
  none: "not limited",
};

class LinkCard extends Card {
  constructor() {
    super("link");
  }

  rates(rate) {
    return {
      received: rate((link) => link.in.bytes * 8),
      sent: rate((link) => link.out.bytes * 8),
      recoded: rate((link) => link.data_packets.recoded),
      forwarded: rate((link) => link.data_packets.forwarded),
    };
  }

  draw() {
    const { report: link, received, sent, recoded, forwarded } = this.samples.at(-1);
    const oneWay = !link.feedback && !link.in.packets;
    this.name.textContent = link.peer;
    this.state.textContent = oneWay ? "one way" : link.up ? "up" : `silent for ${duration(link.silent_seconds)}`;
    this.state.className = `pill ${oneWay ? "" : link.up ? "good" : "bad"}`;
    this.aside.textContent = `${link.address ?? "no address yet"} · MTU ${link.mtu_bytes} · ${LIMITS[link.limit]}`;

    this.showFigures([
      ["Out", bitRate(sent), `of ${bitRate(link.rate_bytes_per_second * 8)}`, link.limit === "cpu"],
      ["In", bitRate(received), `${count(link.in.packets)} packets`],
      ["Redundancy", percent(recoded + forwarded ? recoded / (recoded + forwarded) : null), "of data sent"],
      ["Round trip", millis(link.round_trip_seconds), `${count(link.queue_packets)} in the queue`],
    ]);

    const tick = (share) => `${brief(share * 100)}%`;
    const losses = [
      { name: "out", tone: "orange", value: (sample) => sample.report.out.loss },
      { name: "in", tone: "blue", value: (sample) => sample.report.in.loss },
    ];
    lineChart(this.loss, this.lossKey, this.samples, losses, { least: 0.1, most: 1, tick, format: percent });
    this.drawFit(link);
    sequenceStrip(this.strip, link.last_sequence);
  }

  // The Gilbert-Elliott fit, for the direction that carries more.
  drawFit(link) {
    const way = link.in.bytes > link.out.bytes ? "in" : "out";
    const tones = { p: "violet", q: "green", g: "blue", b: "red" };
    const series = Object.entries(tones).map(([name, tone]) => ({ name, tone, value: (one) => one.report[way][name] }));
    const format = (value) => (value === null ? NONE : value.toFixed(2).replace(/^0/, ""));
    this.fitTitle.textContent = `Fit, ${way}`;
    this.fitTitle.title = "p: good to bad; q: bad to good; g: loss when good; b: loss when bad";
    lineChart(this.fit, this.fitKey, this.samples, series, { least: 1, most: 1, tick: brief, format });
  }
}

const decks = { tunnels: new Map(), links: new Map() };
let previous = null;

function deal(section, Kind, reports, nameOf, time) {
  const deck = decks[section];
  const names = new Set(reports.map(nameOf));
  for (const [name, card] of deck) {
    if (!names.has(name)) {
      card.root.remove();
      deck.delete(name);
    }
  }
  for (const report of reports) {
    if (!deck.has(nameOf(report))) {
      deck.set(nameOf(report), new Kind());
      byId(section).append(deck.get(nameOf(report)).root);
    }
    deck.get(nameOf(report)).record(time, report);
  }
}

function drawCards() {
  for (const deck of Object.values(decks)) deck.forEach((card) => card.draw());
}

function problems(status) {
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

function drawProblems(status) {
  const before = problems(previous ?? status);
  const chips = [...problems(status)].map(([label, total]) =>
    element("span", total > (before.get(label) ?? 0) ? "chip rising" : "chip", label, element("b", "", count(total))),
  );
  byId("drops").replaceChildren(...(chips.length ? chips : [element("p", "note", "None since the node started.")]));
}

function show(status) {
  const time = status.uptime_seconds;
  if (previous && time <= previous.uptime_seconds) {
    // The node has restarted, and its counters with it.
    for (const deck of Object.values(decks)) deck.forEach((card) => (card.samples = []));
  }
  document.title = `bncd · ${status.host}`;
  byId("host").textContent = status.host;
  byId("about").textContent =
    `Version ${status.version} · ${status.kernel} kernel · listening on ${status.listen} · up ${duration(time)}`;
  deal("tunnels", TunnelCard, status.tunnels, (tunnel) => tunnel.name, time);
  deal("links", LinkCard, status.links, (link) => link.peer, time);
  byId("no-links").hidden = status.links.length > 0;
  drawCards();
  drawProblems(status);
  previous = status;
}

async function poll() {
  const status = await fetch("status", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => null);
  setTimeout(poll, POLL_MS);
  byId("state").textContent = status ? "live" : "no answer";
  byId("state").className = `pill ${status ? "good" : "bad"}`;
  document.querySelector("main").classList.toggle("stale", !status);
  if (status) show(status);
}

addEventListener("resize", drawCards);
poll();
