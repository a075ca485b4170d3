"use strict";

const RECENT_REPORTS = 120; // that a card keeps, for what the node's history lacks
const LIMITS = {
  cap: "limited by its cap",
  queue: "limited by a queue",
  policer: "limited by a policer",
  cpu: "limited by the CPU",
  channel: "limited by the full channel",
  none: "not limited",
};

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const totalRank = (counts) => sum(counts.map((batches, rank) => batches * rank));

class VerdictCard extends Part {
  constructor() {
    super("verdict");
  }

  draw({ name, role, two_way: isTwoWay, verdict }, past) {
    this.root.className = `card verdict ${TONES[verdict.state]}`;
    this.name.textContent = name;
    this.state.textContent = verdict.state;
    this.state.className = `pill ${TONES[verdict.state]}`;
    this.aside.textContent = isTwoWay ? "to and from any member" : `this node is its ${role}`;
    this.text.textContent = verdict.text;
    this.outages.replaceChildren(...verdict.outages.map((text) => element("li", "", text)));
    drawTimeline(this.timeline, this.scale, past?.spells(name) ?? []);
  }
}

// A tunnel's or a link's figures, with the reports that it has seen.
class Card extends Part {
  samples = [];

  record(time, report) {
    const earlier = this.samples.filter((sample) => sample.time < time); // a restart sets the time back
    this.samples = [...earlier.slice(-RECENT_REPORTS), { time, report }];
  }

  // How fast a counter rises.
  rate(read) {
    const [before, now] = this.samples.slice(-2);
    return now ? Math.max(0, read(now.report) - read(before.report)) / (now.time - before.time) : null;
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

  draw(past) {
    const tunnel = this.samples.at(-1).report;
    const role = tunnel.two_way ? "member" : tunnel.role;
    this.name.textContent = tunnel.name;
    this.role.textContent = role;
    this.aside.textContent = tunnel.next ? `to ${tunnel.next}` : role === "destination" ? "ends here" : "";
    this.showFigures(this[`${role}Figures`](tunnel));
    this.trafficPanel.hidden = this.delayPanel.hidden = tunnel.role === "relay";
    this.ranksPanel.hidden = tunnel.role === "source";
    if (past) this.drawPast(tunnel, past);
    this.drawRanks(tunnel);
    this.path.textContent = this.describePath(tunnel);
    this.path.hidden = !this.path.textContent;
  }

  sourceFigures({ verdict, up, accepted, merged, confirmed, given_up: lost, shed, delivered }) {
    const isKnown = verdict.arrived_bytes_per_second !== null;
    return [
      ["Offered", byteRate(verdict.offered_bytes_per_second), plural(accepted - merged, "datagram")],
      ["Arrived", byteRate(verdict.arrived_bytes_per_second), isKnown ? `${count(confirmed)} confirmed` : "not known"],
      ["Delay", millis(verdict.delay_seconds), "from end to end"],
      up
        ? ["Lost", count(lost), "on the way", this.rate((tunnel) => tunnel.given_up) > 0]
        : ["Lost", NONE, "only the destination knows"],
      ["Shed", count(shed), "never sent", this.rate((tunnel) => tunnel.shed) > 0],
      ["Replies", count(delivered), "delivered here"],
    ];
  }

  destinationFigures({ verdict, delivered, lost, accepted, merged }) {
    return [
      ["Arrived", byteRate(verdict.arrived_bytes_per_second), plural(delivered, "datagram")],
      ["Delay", millis(verdict.delay_seconds), "from end to end"],
      ["Lost", count(lost), "on the way here", this.rate((tunnel) => tunnel.lost) > 0],
      ["Replies", count(accepted - merged), "sent back"],
    ];
  }

  memberFigures({ verdict, delivered, lost, accepted, merged, given_up: givenUp, shed }) {
    return [
      ["Sent", byteRate(this.rate((tunnel) => tunnel.accepted_bytes)), plural(accepted - merged, "packet")],
      ["Received", byteRate(this.rate((tunnel) => tunnel.delivered_bytes)), plural(delivered, "packet")],
      ["Delay", millis(verdict.delay_seconds), "on the way here"],
      ["Lost", count(lost + givenUp), "either way", this.rate((tunnel) => tunnel.lost + tunnel.given_up) > 0],
      ["Shed", count(shed), "never sent", this.rate((tunnel) => tunnel.shed) > 0],
    ];
  }

  relayFigures({ flows }) {
    const packets = this.rate((tunnel) => totalRank(tunnel.batches_by_rank));
    return [
      ["Packets", packets === null ? NONE : brief(packets), "a second"],
      ["Flows", count(flows), "passing through"],
    ];
  }

  drawPast({ name, role }, past) {
    const series = (label, tone, key) => ({ name: label, tone, values: past.series("tunnels", name, key) });
    const traffic = [
      ...(role === "source" ? [series("offered", "orange", "offered_bytes_per_second")] : []),
      series("arrived", "blue", "arrived_bytes_per_second"),
    ].map((one) => ({ ...one, values: one.values.map((bytes) => bytes && bytes * 8) }));
    lineChart(this.traffic, this.trafficKey, past.step_seconds, traffic, { least: 1000, tick: scaled, format: () => "" });
    const scale = { least: 0.01, tick: (seconds) => brief(seconds * 1000), format: millis };
    lineChart(this.delay, this.delayKey, past.step_seconds, [series("mean", "violet", "delay_seconds")], scale);
  }

  drawRanks(tunnel) {
    const before = this.samples[0].report.batches_by_rank;
    const recent = tunnel.batches_by_rank.map((batches, rank) => Math.max(0, batches - before[rank]));
    this.ranksKey.textContent = sum(recent) ? `mean ${(totalRank(recent) / sum(recent)).toFixed(1)}` : "none lately";
    rankChart(this.ranks, recent);
  }

  describePath({ path, verdict }) {
    if (path === null || verdict.fault === "path") return "";
    const blocks = ` Blocks of ${path.block_size} × ${path.batch_size} rows, up to ${count(path.row_bytes)} bytes each.`;
    return (
      `${path.reported ? "Reported" : "Assumed"} path: ${plural(path.hops, "hop")}, ` +
      `${millis(path.delay_seconds)}, room for up to ${byteRate(path.capacity_bytes_per_second)}.` +
      (isPressed(byId("coding")) ? blocks : "")
    );
  }
}

class LinkCard extends Card {
  constructor() {
    super("link");
  }

  draw(past) {
    const link = this.samples.at(-1).report;
    const oneWay = !link.feedback && !link.in.packets;
    this.name.textContent = link.member ?? link.peer;
    this.state.textContent = oneWay ? "one way" : link.up ? "up" : `silent for ${duration(link.silent_seconds)}`;
    this.state.className = `pill ${oneWay ? "" : link.up ? "good" : "bad"}`;
    this.secrecy.hidden = link.forward_secrecy !== false;
    const limit = link.up ? ` · ${LIMITS[link.limit]}` : "";
    this.aside.textContent = `${link.address ?? "no address yet"} · MTU ${link.mtu_bytes}${limit}`;
    this.showFigures(this.linkFigures(link));
    if (past) this.drawLoss(link, past);
    this.drawFit(link);
    sequenceStrip(this.strip, link.last_sequence);
  }

  // What a silent link has measured is old, and is left out.
  linkFigures(link) {
    const recoded = this.rate((one) => one.data_packets.recoded);
    const data = recoded + this.rate((one) => one.data_packets.forwarded);
    const capacity = link.capacity_bytes_per_second;
    const room = !link.up ? "unanswered" : capacity ? `of ${byteRate(capacity)}` : "not full";
    const shared = this.rate((one) => one.out.group_frames + one.in.group_frames);
    return [
      ...(shared ? [["Group frames", count(Math.round(shared)), "a second"]] : []),
      ["Out", byteRate(this.rate((one) => one.out.bytes)), room, link.limit === "cpu"],
      ["In", byteRate(this.rate((one) => one.in.bytes)), plural(link.in.packets, "packet")],
      ["Redundancy", percent(data ? recoded / data : null), "of data sent"],
      ["Round trip", millis(link.up ? link.round_trip_seconds : null), `${count(link.queue_packets)} in the queue`],
    ];
  }

  drawLoss({ peer }, past) {
    const losses = [
      { name: "out", tone: "orange", values: past.series("links", peer, "out_loss") },
      { name: "in", tone: "blue", values: past.series("links", peer, "in_loss") },
    ];
    const tick = (share) => `${brief(share * 100)}%`;
    lineChart(this.loss, this.lossKey, past.step_seconds, losses, { least: 0.1, most: 1, tick, format: percent });
  }

  // The Gilbert-Elliott fit, for the direction that carries more.
  drawFit(link) {
    const way = link.in.bytes > link.out.bytes ? "in" : "out";
    const values = (name) => this.samples.map(({ report }) => (report.up ? report[way][name] : null));
    const tones = { p: "violet", q: "green", g: "blue", b: "red" };
    const series = Object.entries(tones).map(([name, tone]) => ({ name, tone, values: values(name) }));
    const format = (value) => (value === null ? NONE : value.toFixed(2).replace(/^0/, ""));
    this.fitTitle.textContent = `Fit, ${way}`;
    this.fitTitle.title = "p: good to bad; q: bad to good; g: loss when good; b: loss when bad";
    lineChart(this.fit, this.fitKey, POLL_MS / 1000, series, { least: 1, most: 1, tick: brief, format });
  }
}
