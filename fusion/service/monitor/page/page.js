// Polls the centre and fills the page in.
import { draw } from "./chart.js";
import { isOutage, showHealth } from "./health.js";
import { showNodes } from "./nodes.js";
import { drawSlot } from "./slot.js";
import { count, duration, element, format, rounded, write } from "./text.js";

const POLL_MS = 400;
const PATIENCE_MS = 4000;
const ESTIMATORS = new Map([
  ["cqp", "cqp, a quadratic program over each slot's bits"],
  ["track", "track, a self-calibrating tracker"],
]);

// The noise in the latest estimates, from their second differences, in which a trend cancels.
function scatter(points) {
  const values = points.slice(-20).map((point) => point.value);
  const bends = values.slice(2).map((value, n) => value - 2 * values[n + 1] + values[n]);
  return Math.hypot(...bends) / Math.sqrt(6 * bends.length);
}

// In an outage only the last estimate stays, and is marked so that it cannot pass for current.
function showFigures(data, outage) {
  const { value, std, settled, reference: ofSlot } = data?.points.at(-1) ?? {};
  const reference = data?.points.findLast((point) => point.reference !== null)?.reference;
  const error = std ?? data?.rmse ?? scatter(data?.points ?? []);
  const measured = (text) => (text === "–" || !data?.unit ? text : `${text} ${data.unit}`);
  const figures = {
    estimate: measured(rounded(value, error) + (std ? ` ± ${rounded(std, std)}` : "")),
    reference: measured(rounded(data?.rmse === null ? null : reference, error)),
    nmse: data?.nmse?.toExponential(1) ?? "–",
    rmse: measured(format(data?.rmse, 2)),
    rate: format(data?.rate, 3),
    bits: data?.bits ? count(data.bits) : "–",
  };
  for (const [id, text] of Object.entries(figures)) {
    write(element(id), text);
    element(id).parentElement.hidden = (text === "–" || outage) && id !== "estimate";
  }
  write(element("estimate-name"), outage && value !== undefined ? "Last estimate, not current" : "Estimate");
  write(element("reference-of"), ofSlot === null ? "the truth, in an earlier slot" : "the truth, for scoring");
  element("plus-minus").hidden = !std;
  element("unsettled").hidden = settled !== false;
}

function show(data) {
  document.title = `onebit ${data.network}`;
  write(element("network"), data.network);
  const way = data.block
    ? `blocks of ${count(data.block)} · delayed by up to ${duration(data.delay)}`
    : "thresholds from the centre";
  write(element("setup"), `${ESTIMATORS.get(data.estimator) ?? data.estimator} · ${way}`);
  showHealth(data);
  showFigures(data, isOutage(data.state));
  showNodes(data);
  draw(data);
  drawSlot(data);
}

let estimatedAt = null;
let lastSeen = null;

async function poll() {
  const seconds = () => performance.now() / 1000;
  let data = null;
  try {
    const query = new URLSearchParams({ node: element("search").value.trim() });
    const response = await fetch(`live.json?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    data = lastSeen = await response.json();
    estimatedAt = data.age === null ? null : seconds() - data.age;
  } catch {
    showHealth({ state: "gone", age: estimatedAt && seconds() - estimatedAt, findings: [] });
    showFigures(lastSeen, true);
  }
  setTimeout(poll, POLL_MS);
  if (data) show(data);
}

poll();
