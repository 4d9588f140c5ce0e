// The event log. The latest come with each state; the rest are fetched once somebody looks for them.

import { PATIENCE_MS, chosenPack, get } from "./ask.js";
import { $, DAY, SECOND, html, replace, spaced, when, write } from "./dom.js";

const AT_ONCE = 100;
const LEVELS = { info: 0, warning: 1, critical: 2 };
const WHAT = { alarm_raised: " raised", alarm_cleared: " cleared" };

let latest = [], stored = null, shown = AT_ONCE, problem = "";

const keyOf = ({ time, kind, name, message }) => `${time} ${kind} ${name} ${message}`;
const titleOf = ({ kind, name }) => (kind === "resumed" ? kind : spaced(name) + (WHAT[kind] ?? ""));
// A cleared alarm repeats its old message, unless a restart cleared it. See `cleared` in report/wording.py.
const textOf = ({ kind, message }) =>
  kind === "alarm_cleared" && !message.startsWith("bmsd was restarted.") ? `(was: ${message})` : message;

function item(event) {
  const time = html("time", {}, when(event.time, { year: "numeric", ...DAY, ...SECOND }));
  const text = html("p", {}, html("b", {}, titleOf(event)), html("bdi", {}, textOf(event)));
  return html("li", { "data-level": event.level }, time, text);
}

function show() {
  const words = $("#search").value.trim().toLowerCase(), least = LEVELS[$("#level").value];
  const all = stored ? [...stored.values()] : latest;
  const found = all.filter(
    (event) => LEVELS[event.level] >= least && `${titleOf(event)} ${textOf(event)}`.toLowerCase().includes(words),
  );
  const nothing = html("li", { class: "note" }, all.length ? "No event matches." : "Nothing has happened yet.");
  replace($("#events"), found.length ? found.slice(-shown).reverse().map(item) : [nothing]);
  $("#older").hidden = stored ? found.length <= shown : latest.length < AT_ONCE;
  write($("#log-note"), problem || (stored ? `${found.length} of ${all.length}` : ""));
}

export function showEvents(events) {
  const isNew = JSON.stringify(events) !== JSON.stringify(latest) || !$("#events").children.length;
  latest = events;
  for (const event of latest) stored?.set(keyOf(event), event);
  if (isNew) show();
}

let asking = null;

async function askStored() {
  const pack = chosenPack();
  const events = await get("events", { pack }, 3 * PATIENCE_MS).catch(() => null);
  if (pack !== chosenPack()) return;
  problem = events ? "" : "Older events cannot be read just now.";
  if (events) stored = new Map([...events, ...latest].map((event) => [keyOf(event), event]));
}

async function look(count) {
  shown = count;
  show();
  if (stored) return;
  await (asking ??= askStored().finally(() => (asking = null)));
  show();
}

$("#search").addEventListener("input", () => look(AT_ONCE));
$("#level").addEventListener("change", () => look(AT_ONCE));
$("#older").addEventListener("click", () => look(shown + 4 * AT_ONCE));
addEventListener("hashchange", () => {
  [latest, stored, shown, problem] = [[], null, AT_ONCE, ""];
  $("#search").value = "";
  $("#level").value = "info";
  $("#events").replaceChildren();
});
