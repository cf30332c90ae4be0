// Polls status.json and draws it. Every resource has a history, but only those on show have charts.

import { drawBill } from "./status-bill.js";
import { Chart, WINDOW_MS, fromTemplate, number, percent } from "./status-chart.js";
import { drawMembers } from "./status-members.js";
import { drawTeams, heading } from "./status-teams.js";

const POLL_MS = 500;
const TRIES_FOR_THE_LEADER = 20;
const TIMEOUT_MS = 5000;
// A large answer is asked for less often, so that watching takes little of the aggregator's time.
const REST_PER_WORK = 10;
// Rates are taken over the last so many steps, or as many as the window holds.
const RATE_STEPS = 50;
const POOLS_AT_ONCE = 10;
const RESOURCES_AT_ONCE = 6;

const byId = (id) => document.getElementById(id);
const whole = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

// Keeps what is already there for each name, so that its history lasts.
function follow(old, latest, make) {
  return new Map(Object.keys(latest).map((name) => [name, old.get(name) ?? make(name)]));
}

// Shows the first `limit` items, and offers the rest on the button.
function list(parent, button, items, limit, noun) {
  const elements = items.slice(0, limit).map((item) => item.draw());
  const same = parent.children.length === elements.length && elements.every((each, i) => parent.children[i] === each);
  if (!same) parent.replaceChildren(...elements);
  button.hidden = items.length <= limit;
  button.textContent = `Show more (${whole(limit)} of ${counted(items.length, noun)})`;
}

class History {
  points = [];

  // Returns the point to take rates from: none after a gap, a restart or no step.
  add(point) {
    this.points = this.points.filter(({ time }) => time >= point.time - WINDOW_MS);
    let base = point;
    for (const earlier of this.points.toReversed()) {
      if (!(earlier.steps <= base.steps) || point.steps - base.steps >= RATE_STEPS) break;
      base = earlier;
    }
    this.points.push(point);
    return base.steps < point.steps ? base : null;
  }
}

class Resource {
  history = new History();

  constructor(name) {
    this.name = name;
  }

  update(figures, steps, time) {
    // A quota pool is drawn by what it pays out, in the unit of its capacity.
    const point = (this.last = { ...figures, ...("used" in figures && { demand: figures.used }), steps, time });
    const base = this.history.add(point);
    point.events = base && (point.capacity_events - base.capacity_events) / (steps - base.steps);
  }

  draw() {
    if (!this.element) this.#build();
    const { demand, capacity, events, capacity_events: total, price } = this.last;
    const points = this.history.points;
    const now = points.at(-1).time;
    const use = demand === null ? "capacity" : percent(demand / capacity || 0, 1);
    const { left, resets_at: resetsAt } = this.last;
    const date = resetsAt && new Date(1000 * resetsAt).toLocaleString("en", { dateStyle: "medium", timeStyle: "long" });
    const rest = left === undefined ? "" : `; ${number(left)} left${date ? ` until ${date}` : ""}`;
    const none = price === null ? "none under this rule" : "";
    this.demand.draw(points, now, demand === null ? "not shown" : number(demand), `${use} of ${number(capacity)}${rest}`);
    this.element.querySelector("h3").textContent = "used" in this.last ? heading(this.name, this.last) : this.name;
    // In a pool with teams each member has its own bit, and the operator's weights need no price.
    this.element.classList.toggle("alone", this.teams);
    if (this.teams) return this.element;
    this.events.draw(points, now, events === null ? "–" : percent(events), counted(total, "event"));
    this.price.draw(points, now, price === null ? "–" : number(price, 4), none);
    return this.element;
  }

  #build() {
    this.demand = new Chart("used" in this.last ? "Used" : "Demand", "demand", { limit: "capacity" });
    this.events = new Chart("Event rate", "events", { share: true });
    this.price = new Chart("Price", "price");
    this.element = fromTemplate("resource");
    this.element.append(this.demand.element, this.events.element, this.price.element);
  }
}

class Pool {
  history = new History();
  resources = new Map();
  limit = RESOURCES_AT_ONCE;

  constructor(name) {
    this.name = name;
  }

  update(figures, time) {
    const { steps } = (this.figures = figures);
    const base = this.history.add({ steps, time });
    this.pace = base && (1000 * (steps - base.steps)) / (time - base.time);
    this.resources = follow(this.resources, figures.resources, (name) => new Resource(name));
    for (const [name, resource] of this.resources) resource.update(figures.resources[name], steps, time);
    this.teams = Object.entries(figures.teams ?? {});
    for (const resource of this.resources.values()) resource.teams = this.teams.length > 0;
  }

  addGap(time) {
    for (const { history } of [this, ...this.resources.values()]) history.add({ time });
  }

  // Chooses the resources to draw, and says whether the pool is to be drawn at all.
  select(filter) {
    const matches = (text) => text.toLowerCase().includes(filter);
    const all = [this.name, this.figures.state, this.figures.late_members ? "late" : ""].some(matches);
    const teams = this.teams.filter(([name]) => all || matches(name));
    this.selectedTeams = teams.length ? teams : this.teams;
    this.selected = [...this.resources.values()].filter(({ name }) => all || teams.length || matches(name));
    return all || this.selected.length > 0;
  }

  draw() {
    if (!this.element) this.#build();
    const pool = this.figures;
    const [m, teams] = [this.resources.size, this.teams.length];
    const part = (selector) => this.element.querySelector(selector);
    const tooMany = pool.answer_bytes > pool.allowed_answer_bytes;
    const texts = {
      h2: this.name,
      ".terms": [pool.kind, teams ? "by team" : pool.rule && `${pool.rule} rule`, pool.relay && "relayed"].filter(Boolean).join(" · "),
      ".state": pool.state,
      ".note": pool.note ?? "",
      ".meaning": pool.price_meaning ?? "",
      ".agents": whole(pool.agents),
      ".members": whole(pool.members),
      ".late": whole(pool.late_members),
      ".expired": `${whole(pool.expired_members)} expired`,
      ".steps": whole(pool.steps),
      ".pace": this.pace === null ? "" : `${number(this.pace, 2)} a second`,
      ".bits-title": teams ? "Teams" : "Bits broadcast",
      ".bits": whole(teams || pool.broadcast_bits),
      ".bound": teams ? "" : `m × K = ${whole(m)} × ${whole(pool.steps)} = ${whole(m * pool.steps)}`,
      ".sent": whole(pool.answer_bytes ?? 0),
      ".allowed": `${tooMany ? "over the" : "of"} ${whole(pool.allowed_answer_bytes ?? 0)} allowed`,
    };
    for (const [selector, text] of Object.entries(texts)) {
      // Writing the same text again would drop the reader's selection.
      if (part(selector).textContent !== text) part(selector).textContent = text;
    }
    part(".state").dataset.state = pool.state;
    part(".steps").parentElement.hidden = teams > 0; // such a pool makes none
    part(".answers").hidden = pool.answer_bytes === null;
    part(".sent").classList.toggle("warn", tooMany);
    part(".late").classList.toggle("warn", pool.late_members > 0);
    list(part(".resources"), part("button"), this.selected, this.limit, "resource");
    const capacities = Object.fromEntries(this.selected.map(({ name, last }) => [name, last.capacity]));
    drawMembers(part(".member-list"), pool.member_list, capacities);
    drawBill(part(".bill"), pool.bills ?? {});
    drawTeams(part(".team-list"), this.selectedTeams, Object.fromEntries(this.selected.map(({ name, last }) => [name, last])));
    return this.element;
  }

  #build() {
    this.element = fromTemplate("pool");
    this.element.querySelector("button").addEventListener("click", () => {
      this.limit *= 2;
      draw();
    });
  }
}

let pools = new Map();
let limit = POOLS_AT_ONCE;
let answeredAt = null;
// The token stays in this page's memory alone.
let token = "";
let deniedToken = null;

function draw() {
  const all = [...pools.values()];
  const filter = byId("filter").value.trim().toLowerCase();
  const selected = all.filter((pool) => pool.select(filter));
  const sum = (figure) => all.reduce((total, pool) => total + figure(pool.figures), 0);
  const waiting = sum((pool) => pool.state === "waiting");
  const late = sum((pool) => pool.late_members);
  byId("summary").textContent = [
    counted(all.length, "pool"),
    counted(sum((pool) => pool.agents), "agent"),
    waiting && `${counted(waiting, "pool")} waiting`,
    late && `${counted(late, "member")} late`,
  ].filter(Boolean).join(" · ");
  byId("filter").hidden = !filter && all.length < 2 && all.every((pool) => pool.resources.size + pool.teams.length <= RESOURCES_AT_ONCE);
  byId("nothing").hidden = selected.length > 0;
  list(byId("pools"), byId("more"), selected, limit, "pool");
}

async function fetchStatus() {
  try {
    const get = (headers) => fetch("status.json", { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    const sent = token;
    let response = await get(sent && sent !== deniedToken ? { Authorization: `Bearer ${sent.replace(/[^!-~]/g, "?")}` } : {});
    if (response.status === 401) [deniedToken, response] = [sent, await get({})];
    byId("denied").hidden = !token || token !== deniedToken;
    const status = await response.json();
    return status.format === "ldp-aimd-status/1" ? status : null;
  } catch {
    return null;
  }
}

function show(status, time) {
  const link = status ? "live" : "unreachable";
  if (byId("link").dataset.state !== link) {
    byId("link").textContent = byId("link").dataset.state = link;
    const since = answeredAt ? ` These figures are from ${answeredAt.toLocaleString()}.` : "";
    byId("away").textContent = `The aggregator does not answer. Trying again.${since}`;
    byId("away").hidden = Boolean(status);
    byId("pools").classList.toggle("stale", !status);
    if (!status) for (const pool of pools.values()) pool.addGap(time);
  }
  if (!status) return;
  answeredAt = new Date();
  byId("operator").hidden = !status.operator_token;
  byId("standby").hidden = !status.standby;
  byId("reload").hidden = status.last_reload_successful;
  byId("store").hidden = !status.store_error;
  byId("store").textContent = `The store can't be used, so limits that reset will stop granting: ${status.store_error}`;
  pools = follow(pools, status.pools, (name) => new Pool(name));
  for (const [name, pool] of pools) pool.update(status.pools[name], time);
  draw();
}

async function poll() {
  const started = performance.now();
  let status = await fetchStatus();
  // A standby closes the connection, so behind a load balancer another request may reach the leader.
  for (let tries = 1; status?.standby && tries < TRIES_FOR_THE_LEADER; tries++) status = await fetchStatus();
  const now = performance.now();
  setTimeout(poll, Math.min(Math.max(POLL_MS, REST_PER_WORK * (now - started)), TIMEOUT_MS));
  show(status, now);
}

byId("filter").addEventListener("input", draw);
byId("token").addEventListener("change", ({ target }) => ([token, deniedToken] = [target.value.trim(), null]));
byId("operator").addEventListener("submit", (event) => event.preventDefault());
byId("more").addEventListener("click", () => {
  limit *= 2;
  draw();
});
poll();
