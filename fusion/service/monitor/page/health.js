// The line of health, and the findings under it.
import { count, duration, element, write } from "./text.js";

// While the centre makes no estimates: each state's name, what it means, and a colour.
const OUTAGES = {
  "no-nodes": ["No nodes", "No node is sending bits that can be used.", "warn"],
  "no-estimates": ["No estimates", "The centre is connected, but makes no estimates.", "warn"],
  "warming-up": ["Waiting", "The first blocks are not due yet.", "warn"],
  "no-broker": ["Broker lost", "The centre cannot reach the broker, and keeps trying.", "bad"],
  hung: ["Centre hung", "The centre's loop has stopped turning.", "bad"],
  gone: ["Centre unreachable", "The centre does not answer. This page keeps trying.", "bad"],
};

export const isOutage = (state) => state in OUTAGES;
export const total = (counts) => Object.values(counts).reduce((sum, each) => sum + each, 0);

// The counts have a late node among the silent.
export function tally({ counts, late }) {
  return Object.entries({ ...counts, silent: counts.silent - late, late })
    .filter(([, nodes]) => nodes)
    .map(([state, nodes]) => `${count(nodes)} ${state}`);
}

function verdict(data) {
  if (isOutage(data.state)) {
    const deserted = data.state === "no-estimates" && !data.counts.live;
    const [name, meaning, colour] = OUTAGES[deserted ? "no-nodes" : data.state];
    const since = data.age === null ? "" : ` The last estimate seen is ${duration(data.age)} old.`;
    return [name, meaning + since, `${colour} outage`];
  }
  const [live, all] = [data.counts.live, total(data.counts)];
  const answering =
    live < all
      ? `Of ${count(all)} nodes: ${tally(data).join(", ")}.`
      : all > 1 ? `All ${count(all)} nodes answer.` : "The one node answers.";
  const nodes = nameFaulty(data) + answering;
  if (data.state === "unsettled") {
    return ["Not settled", `Do not act on this estimate: ${data.cause}. ${nodes}`, "warn"];
  }
  if (data.state === "saturated") {
    return ["Saturated", `All bits agree, so the signal may lie far beyond the estimate. ${nodes}`, "warn"];
  }
  const settled = `The estimate is settled. ${nodes}`;
  if (live < all) return ["Degraded", settled, live > all / 2 ? "warn" : "bad"];
  // A network that paces itself is working as it should.
  const troubled = data.findings.some(({ kind }) => kind !== "paced");
  return troubled ? ["Degraded", `${settled} But see below.`, "warn"] : ["Live", settled, "live"];
}

function nameFaulty({ faulty, counts }) {
  const more = counts.faulty > faulty.length ? ` and ${count(counts.faulty - faulty.length)} more` : "";
  return faulty.length ? `Faulty: ${faulty.join(", ")}${more}. ` : "";
}

// Settings stand between backticks in a cure, which holds no user's text.
function writeFinding(item, { text, cure }) {
  const parts = cure.split("`");
  parts[0] = cure ? `${text}. ${parts[0]}` : text;
  if (item.textContent === parts.join("")) return;
  const code = (textContent) => Object.assign(document.createElement("code"), { textContent });
  item.replaceChildren(...parts.map((part, n) => (n % 2 ? code(part) : part)));
}

export function showHealth(data) {
  const [name, meaning, colour] = verdict(data);
  write(element("state"), name);
  write(element("notice"), meaning);
  element("health").className = colour;
  document.body.classList.toggle("stale", isOutage(data.state));
  document.body.classList.toggle("gone", data.state === "gone");

  const list = element("findings");
  list.hidden = !data.findings.length;
  while (list.children.length > data.findings.length) list.lastChild.remove();
  data.findings.forEach((finding, place) => {
    writeFinding(list.children[place] ?? list.appendChild(document.createElement("li")), finding);
  });
}
