// Draws the latest slot: each node's threshold and bit, against the estimate.
import { drawLevels, shape } from "./chart.js";
import { total } from "./health.js";
import { count, element, format, write } from "./text.js";

// A bit points to the side of its threshold where the reading was.
const MARKS = {
  1: ["above", "m-4,3h8l-4,-8z", "read at or above"],
  0: ["below", "m-4,-3h8l-4,8z", "read below"],
  null: ["missing", "m-3,0h6", "gave no bit"],
};
const CROSS = "m-4,-4l8,8m0,-8l-8,8";
const LETTER_PIXELS = 7.5;
const FEWEST_LETTERS = 4;

let placed = [];
let picked = null;

function showPicked() {
  const node = placed.find(({ id }) => id === picked);
  write(element("picked"), node ? `${node.says}.` : "Point at a mark to name it.");
}

// Every mark has its name below it where there is room, and else the first faulty one.
function nameMarks(room, width, height) {
  const fits = Math.floor(room / LETTER_PIXELS) - 1;
  const crowded = fits < FEWEST_LETTERS;
  const letters = crowded ? 16 : fits;
  const named = crowded ? placed.filter(({ faulty }) => faulty).slice(0, 1) : placed;
  const label = ({ id, x, faulty }) => {
    const side = !crowded ? "middle" : x < width / 2 ? "start" : "end";
    const place = { x, y: height - 4, "text-anchor": side, class: faulty ? "faulty" : "" };
    return shape("text", place, id.length > letters ? `…${id.slice(1 - letters)}` : id);
  };
  element("mark-names").replaceChildren(...named.map(label));
}

export function drawSlot({ slot, counts }) {
  if (!slot || slot.value === null) {
    for (const id of ["marks", "mark-names", "slot-time", "picked"]) element(id).replaceChildren();
    return;
  }
  // A few thresholds lie far out, to catch a jump or to follow a broken node. They go on the edge.
  const distances = slot.thresholds
    .filter((threshold, n) => threshold !== null && !slot.faulty[n])
    .map((threshold) => Math.abs(threshold - slot.value))
    .sort((a, b) => a - b);
  const reach = Math.min(1.2 * distances.at(-1), 5 * distances[distances.length >> 1]) || 1;
  const [low, high] = [slot.value - reach, slot.value + reach];
  const { left, width, height, y, within } = drawLevels(element("slot-chart"), element("slot-axes"), low, high);

  const room = (width - left - 8) / slot.ids.length;
  placed = slot.ids.map((id, n) => {
    const [threshold, bit, faulty] = [slot.thresholds[n], slot.bits[n], slot.faulty[n]];
    const asked = bit === null ? "" : ` ${format(threshold, 6)}`;
    const says = `${id}${faulty ? " is faulty, and" : ""} ${MARKS[bit][2]}${asked}`;
    return { id, threshold, bit, faulty, says, x: left + 4 + room * (n + 0.5) };
  });
  element("marks").replaceChildren(
    shape("line", { class: "level", x1: left, x2: width, y1: y(slot.value), y2: y(slot.value) }),
    ...placed.map(({ threshold, bit, faulty, says, x }) => {
      const [name, outline] = faulty ? ["broken", CROSS] : MARKS[bit];
      const shown = within(threshold ?? low);
      const mark = shape("path", { class: name, d: `M${x},${y(shown)}${outline}` });
      mark.classList.toggle("beyond", shown !== threshold);
      mark.append(shape("title", {}, says));
      return mark;
    }),
  );
  nameMarks(room, width, height);
  showPicked();
  element("faulty-key").hidden = !slot.faulty.includes(true);
  write(element("slot-time"), `of ${new Date(1000 * slot.time).toLocaleTimeString()}`);
  const [some, all] = [slot.ids.length, total(counts)];
  write(element("sampled"), some < all ? `These are ${count(some)} of the ${count(all)}.` : "");
}

// A finger cannot hit one of a hundred marks, so the nearest column counts.
for (const kind of ["pointermove", "pointerdown"]) {
  element("slot-chart").addEventListener(kind, ({ clientX, currentTarget }) => {
    const distance = (node) => Math.abs(node.x - clientX + currentTarget.getBoundingClientRect().left);
    picked = [...placed].sort((a, b) => distance(a) - distance(b))[0]?.id;
    showPicked();
  });
}
