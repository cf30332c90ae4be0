// A pool's bill for this period and the last: by team, and for an operator by model too.

import { number } from "./status-chart.js";
import { fill } from "./status-members.js";

const MOST_ROWS = 200;

const sum = (amounts) => amounts.reduce((total, amount) => total + amount, 0);
const money = (amount) => (amount ? number(amount, 6) : "–");

// Gives the total of some teams' amounts by kind, and then the parts of it that were not metered.
function cell(teams) {
  const of = (kind) => sum(teams.map((team) => team[kind] ?? 0));
  const apart = ["estimated", "unsettled", "running", "adjusted"].filter(of).map((kind) => `${money(of(kind))} ${kind}`);
  const total = money(sum(teams.flatMap(Object.values)));
  return apart.length ? `${total} (${apart.join(", ")})` : total;
}

function draw(table, headings, rows) {
  table.hidden = rows.length === 0;
  fill(table.querySelector("thead tr"), "th", headings);
  const body = table.querySelector("tbody");
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((row, place) => fill(body.rows[place] ?? body.insertRow(), "td", row));
}

export function drawBill(element, bills) {
  const columns = Object.entries(bills).flatMap(([resource, periods]) =>
    periods.map(({ period, teams, models }) => ({
      heading: `${resource}, ${period}`,
      teams: new Map(Object.entries(teams)),
      models: new Map(Object.entries(models ?? {})),
    })),
  );
  const names = (part) => [...new Set(columns.flatMap((column) => [...column[part].keys()]))].sort();
  const [teams, models] = [names("teams"), names("models")];
  element.hidden = teams.length === 0;
  const headings = columns.map(({ heading }) => heading);
  const ofTeam = (name) => [name || "(no team)", ...columns.map((column) => cell([column.teams.get(name) ?? {}]))];
  const total = ["Total", ...columns.map((column) => cell([...column.teams.values()]))];
  const ofModel = (name) => [name, ...columns.map((column) => money(column.models.get(name)))];
  const [byTeam, byModel] = element.querySelectorAll("table");
  draw(byTeam, ["Bill", ...headings], [...(teams.some(Boolean) ? teams.slice(0, MOST_ROWS).map(ofTeam) : []), total]);
  draw(byModel, ["By model", ...headings], models.slice(0, MOST_ROWS).map(ofModel));
}
