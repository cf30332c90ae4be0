// A pool's teams: what each uses of every resource, what it has left, and how long its calls wait.

import { number, percent } from "./status-chart.js";
import { fill } from "./status-members.js";

const MOST_ROWS = 200;
const MOST_RESOURCES = 6;

export function heading(name, resource) {
  if (resource.in_flight) return `${name} in flight`;
  if (resource.resets === "never") return `${name} in all`;
  if (resource.resets) return resource.resets === "day" ? `${name} today` : `${name} this ${resource.resets}`;
  const units = { 1: "second", 60: "minute", 3600: "hour", 86400: "day" };
  const per = resource.per_seconds;
  return per in units ? `${name} per ${units[per]}` : `${name} per ${number(per)} s`;
}

function use({ used, left }, { capacity }) {
  const amount = number(used, 4);
  return left === undefined ? `${amount} (${percent(used / capacity || 0)})` : `${amount} (${number(left, 4)} left)`;
}

const seconds = (value) => (value === null ? "–" : `${number(Math.round(value * 1000) / 1000, 2)} s`);

export function drawTeams(element, teams, resources) {
  element.hidden = teams.length === 0;
  if (element.hidden) return;
  const names = Object.keys(resources).slice(0, MOST_RESOURCES);
  // Teams with members come first, and otherwise the order of the pools file holds, so rows stay in place.
  const shown = teams.toSorted(([, a], [, b]) => (b.members > 0) - (a.members > 0)).slice(0, MOST_ROWS);
  const body = element.querySelector("tbody");
  const headings = names.map((name) => heading(name, resources[name]));
  fill(element.querySelector("thead tr"), "th", ["Team", "Weight", "Members", ...headings, "Calls", "Waiting", "Mean wait"]);
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.forEach(([name, team], place) => {
    const row = body.rows[place] ?? body.insertRow();
    const uses = names.map((each) => use(team.resources[each], resources[each]));
    const calls = [number(team.calls, 12), number(team.waiting_calls, 9), seconds(team.mean_wait_seconds)];
    fill(row, "td", [name, number(team.weight), number(team.members, 9), ...uses, ...calls]);
    row.classList.toggle("warn", Object.values(team.resources).some(({ left }) => left === 0));
  });
  const more = teams.length - shown.length;
  element.querySelector(".aside").textContent = more ? `And ${number(more, 9)} more: ldp-aimd status lists all.` : "";
}
