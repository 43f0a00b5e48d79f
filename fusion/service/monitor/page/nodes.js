// The table of nodes. The centre searches them all, and sends at most 100, which are sorted here.
import { tally, total } from "./health.js";
import { count, duration, element, format, write } from "./text.js";

const URGENCY = ["faulty", "late", "silent", "offline", "awaited", "live"];
// These columns are shown only where some node has a value.
const OPTIONAL = ["offset", "reading", "clock_error"];
const names = new Intl.Collator("en", { numeric: true });
// Until the first blocks are due, a node counts as live without having been heard.
const awaited = (text) => (latest.state === "warming-up" ? text.replace("live", "awaited") : text);
const stateOf = (node) => (node.late ? "late" : awaited(node.state));

const ORDERS = {
  id: (a, b) => names.compare(a.id, b.id),
  state: (a, b) => URGENCY.indexOf(stateOf(a)) - URGENCY.indexOf(stateOf(b)),
};
const headers = [...document.querySelectorAll("th[data-key]")];
let sorting = { key: "state", sign: 1 };
let latest = null;

function explain(node, { block, state }) {
  if (node.fault) {
    const style = { dateStyle: "medium", timeStyle: "short" };
    return `${node.fault.reason}, since ${new Date(1000 * node.fault.since).toLocaleString([], style)}`;
  }
  const deaf = state === "no-broker" || state === "hung";
  const reasons = {
    late: block ? "its blocks miss the deadline" : "its answers miss the deadline",
    silent: deaf ? "cannot be heard just now" : `no bits for three ${block ? "blocks" : "slots"} or more`,
    offline: "it left, or lost its connection",
  };
  return reasons[stateOf(node)] ?? "";
}

export function showNodes(data) {
  latest = data;
  const { key, sign } = sorting;
  const order = ORDERS[key] ?? ((a, b) => (a[key] ?? 0) - (b[key] ?? 0));
  const nodes = [...data.nodes].sort((a, b) => sign * order(a, b));
  for (const header of headers) {
    const column = header.dataset.key;
    header.hidden = OPTIONAL.includes(column) && nodes.every((node) => node[column] === null);
    header.ariaSort = column !== key ? null : sign > 0 ? "ascending" : "descending";
  }

  const body = element("nodes");
  while (body.rows.length > nodes.length) body.deleteRow(-1);
  nodes.forEach((node, place) => {
    const row = body.rows[place] ?? body.insertRow();
    const reason = explain(node, data);
    const texts = [
      node.id,
      reason ? `${stateOf(node)}: ${reason}` : stateOf(node),
      `${Math.round(100 * node.answers)}%`,
      format(node.offset, 3),
      format(node.reading, 6) + (node.earlier && node.reading !== null ? " (earlier)" : ""),
      node.clock_error === null ? "–" : duration(node.clock_error),
    ];
    texts.forEach((text, column) => {
      write(row.cells[column] ?? row.insertCell(), text);
      row.cells[column].hidden = headers[column].hidden;
      row.cells[column].dataset.label = headers[column].textContent;
    });
    row.cells[1].className = stateOf(node);
  });

  write(element("counts"), awaited(tally(data).join(" · ")) || "none has joined");
  const rest = total(data.counts) - nodes.length;
  const more = element("search").value
    ? `Showing ${count(nodes.length)} of ${count(total(data.counts))}.`
    : rest ? `And ${count(rest)} more, which the search finds. Nodes in trouble are shown first.` : "";
  write(element("more"), more);
}

for (const header of headers) {
  header.addEventListener("click", () => {
    const { key } = header.dataset;
    sorting = { key, sign: key === sorting.key ? -sorting.sign : 1 };
    if (latest) showNodes(latest);
  });
}
