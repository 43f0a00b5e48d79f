// Numbers as text, and text into the page. Nothing from the centre is ever set as markup.
export const element = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");

// Rewriting the same text would undo a selection and make a screen reader repeat itself.
export function write(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function format(value, digits) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e9)) return value.toExponential(Math.min(digits, 4) - 1);
  return size >= 10 ** digits ? value.toFixed(0) : value.toPrecision(digits);
}

// To the second digit of the uncertainty, or to six digits where that is unknown.
export function rounded(value, uncertainty) {
  const places = 1 - Math.floor(Math.log10(uncertainty));
  if (value === null || value === undefined || !(Math.abs(places) <= 9)) return format(value, 6);
  const step = 10 ** -places;
  return (Math.round(value / step) * step + 0).toFixed(Math.max(places, 0));
}

export function duration(seconds) {
  if (seconds < 0) return `-${duration(-seconds)}`;
  if (seconds > 0 && seconds < 0.1) return `${Number((1000 * seconds).toPrecision(2))} ms`;
  if (seconds < 10) return `${Number(seconds.toPrecision(2))} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
