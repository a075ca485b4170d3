"use strict";

// The node's last hour, as /history tells it.

const TONES = {
  delivering: "good",
  relaying: "good",
  idle: "calm",
  unconfirmed: "unsure",
  starting: "unsure",
  waiting: "poor",
  degraded: "poor",
  failing: "bad",
};
const EVENTS_SHOWN = 8;
const MARK_SECONDS = [20, 60, 120, 300, 600, 1200, 1800]; // the steps that a timeline's scale may take
const MARK_PIXELS = 90; // that each mark needs
const LABEL_PIXELS = 85; // that a state's name needs

class Past {
  constructor(history) {
    Object.assign(this, history);
    this.fetchedAt = Date.now();
  }

  series(kind, name, key) {
    return Object.hasOwn(this[kind], name) ? (this[kind][name][key] ?? []) : [];
  }

  // The stretches in which a tunnel had one state, each with its first and last moment in seconds ago.
  spells(tunnel) {
    const places = this.series("tunnels", tunnel, "state");
    const spells = [];
    places.forEach((place, step) => {
      const until = (places.length - 1 - step) * this.step_seconds;
      if (step > 0 && place === places[step - 1]) spells.at(-1).until = until;
      else spells.push({ state: this.states[place], from: until + this.step_seconds, until });
    });
    return spells.filter(({ state }) => state);
  }
}

function drawTimeline(box, scale, spells) {
  const span = Math.max(SHORTEST_SPAN_SECONDS, spells[0]?.from ?? 0);
  const stretches = spells.map(({ state, from, until }) => {
    const hasRoom = ((from - until) / span) * box.clientWidth >= LABEL_PIXELS;
    const stretch = element("i", TONES[state], hasRoom ? state : "");
    stretch.style.right = `${(100 * until) / span}%`;
    stretch.style.width = `${(100 * (from - until)) / span}%`;
    stretch.title = `${state} for ${duration(from - until)}, from ${duration(from)} ago`;
    return stretch;
  });
  box.replaceChildren(...stretches);
  scale.replaceChildren(...scaleMarks(span, scale.clientWidth));
}

// At round times before now.
function scaleMarks(span, width) {
  const step = MARK_SECONDS.find((seconds) => (seconds / span) * width >= MARK_PIXELS) ?? span;
  const lastAgo = span * (1 - MARK_PIXELS / 3 / width);
  return Array.from({ length: Math.floor(lastAgo / step) + 1 }, (_, number) => {
    const ago = number * step;
    const mark = element("span", "", !ago ? "now" : step < 60 ? `${ago} s ago` : `${ago / 60} min ago`);
    mark.style.right = `${(100 * ago) / span}%`;
    return mark;
  });
}

function drawEvents(past) {
  const now = past.uptime_seconds + (Date.now() - past.fetchedAt) / 1000;
  const latestFirst = [...past.events].reverse();
  // Where only a few fit, the verdicts come before the other lines.
  const verdictsFirst = [...latestFirst].sort((one, other) => other.is_verdict - one.is_verdict);
  const chosen = new Set(shortened(verdictsFirst, EVENTS_SHOWN, byId("more-events")));
  const rows = latestFirst.filter((event) => chosen.has(event)).map((event) => eventRow(event, now));
  byId("events").replaceChildren(...rows);
  byId("no-events").hidden = latestFirst.length > 0;
}

function eventRow({ seconds, first_seconds: first, times, level, text }, now) {
  const clock = clockTime(now - seconds);
  const when = element("time", "", `${duration(Math.max(0, now - seconds))} ago`, element("small", "", clock));
  const again = times > 1 ? element("small", "", `${times} times in ${duration(seconds - first)}`) : "";
  return element("li", level === "info" ? "" : "warning", when, element("p", "", text, again));
}
