// A pool's members, which only an operator is sent: the late ones first, then those that get most.

import { number } from "./status-chart.js";

const MOST_ROWS = 200;
const MOST_RESOURCES = 6;

export function fill(row, tag, texts) {
  while (row.children.length > texts.length) row.lastChild.remove();
  while (row.children.length < texts.length) row.append(document.createElement(tag));
  const headings = row.closest("table").rows[0].cells;
  texts.forEach((text, place) => {
    if (row.children[place].textContent !== text) row.children[place].textContent = text;
    row.children[place].dataset.heading = headings[place].textContent;
  });
}

export function drawMembers(element, members, capacities) {
  element.hidden = !members?.length;
  const resources = Object.keys(capacities).slice(0, MOST_RESOURCES);
  const part = ({ gets }) => Math.max(...resources.map((name) => gets[name] / capacities[name] || 0));
  // By whole percents, or members that get about the same would keep changing places.
  const order = (a, b) => b.late - a.late || Math.round(100 * part(b)) - Math.round(100 * part(a));
  const shown = (members ?? []).toSorted(order).slice(0, MOST_ROWS);
  const body = element.querySelector("tbody");
  fill(element.querySelector("thead tr"), "th", ["Member", "State", "Agents", ...resources.map((name) => `Gets of ${name}`)]);
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.forEach(({ name, late, missing, agents, gets }, place) => {
    const row = body.rows[place] ?? body.insertRow();
    const share = (each) => `${number(gets[each], 4)} (${Math.round((100 * gets[each]) / capacities[each]) || 0}%)`;
    fill(row, "td", [name, missing ? "missing" : late ? "late" : "on time", number(agents, 9), ...resources.map(share)]);
    row.classList.toggle("warn", late);
  });
  const more = (members?.length ?? 0) - shown.length;
  element.querySelector(".aside").textContent = more ? `And ${number(more, 9)} more: ldp-aimd status lists all.` : "";
}
