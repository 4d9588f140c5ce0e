// Asks bmsd for a pack's state, and shows how far what it has can be trusted.

import { PATIENCE_MS, chosenPack, get, keepAsking } from "./ask.js";
import { showCells } from "./cells.js";
import { $, duration, figure, html, known, replace, spaced, write } from "./dom.js";
import { showEvents } from "./events.js";
import "./history.js";

const LIVE_MS = 1000;
const MOST_TROUBLES = 5; // other packs that are named above this one
const STATUS = { ok: "Live · no alarms", warning: "Live · warning", critical: "Live · critical", offline: "Stale" };
const BASIS = { current: "counted", rested_voltage: "by voltage", gauge: "by the gauge" };

let reasons = null, limitReasons = null, live = null;

// This device's clocks alone: the monotonic one may stop while it sleeps, and the wall clock may be set back.
function stopwatch() {
  const monotonic = performance.now(), wall = Date.now();
  return () => Math.max(performance.now() - monotonic, Date.now() - wall);
}

function tile(id, value, note) {
  write($(`#${id} b`), value);
  write($(`#${id} p`), note);
}

function list(id, entries) {
  $(id).closest(".card").hidden = !entries.length;
  replace($(id), entries.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
}

function showTiles(state, stale) {
  const amps = state.current_a, balancing = state.balancing;
  const sigma = known(state.soc_sigma_pct) && `± ${figure(state.soc_sigma_pct, 1, "%")}`;
  tile("soc", figure(state.soc_pct, 0, "%"), [sigma, BASIS[state.soc_basis]].filter(Boolean).join(", "));
  $("#soc i").style.width = `${state.soc_pct ?? 0}%`;
  const toEnd = state.time_to_empty_s ?? state.time_to_full_s, left = figure(state.remaining_ah, 1, "Ah");
  write($("#outlook h2"), !toEnd ? "Charge left" : known(state.time_to_empty_s) ? "Empty in" : "Full in");
  if (toEnd) tile("outlook", duration(toEnd), `${left} left`);
  else tile("outlook", left, "");
  const mean = known(state.voltage_v) ? `${figure(state.voltage_v / state.cells.length, 3, "V")} a cell` : "";
  tile("voltage", figure(state.voltage_v, 2, "V"), mean);
  const watts = figure(Math.abs(state.power_w), 0, "W");
  const flow = Math.abs(amps) < 0.005 ? "at rest" : amps > 0 ? "charging" : "discharging";
  const power = known(state.power_w) && flow !== "at rest" ? `, ${watts}` : "";
  tile("current", figure(amps, 2, "A", true), known(amps) ? flow + power : "not measured");
  const range = `${figure(state.lowest_cell_v, 3)} to ${figure(state.highest_cell_v, 3, "V")}`;
  tile("spread", figure(state.spread_mv, 0, "mV"), known(state.spread_mv) ? range : "");
  const bleeding = state.cells.filter((cell) => cell.balancing).length;
  const told = !stale && state.cells.some((cell) => known(cell.balancing));
  const timed = !stale && balancing.time_left_s > 0;
  const count = told ? `${bleeding} of ${state.cells.length}` : figure(null);
  write($("#left h2"), timed ? "Balancing left" : "Bleeding");
  tile("left", timed ? duration(balancing.time_left_s) : count, `${balancing.strategy} strategy`);
}

function showDetails({ temperatures_c, limits, chip, charge_fet, discharge_fet }) {
  list("#temperatures", Object.entries(temperatures_c).map(([name, c]) => [name, figure(c, 1, "°C")]));
  const fets = [["Charge FET", charge_fet], ["Discharge FET", discharge_fet]].filter(([, on]) => known(on));
  const why = (value, reason) => (reason === "configured" ? value : `${value} · ${limitReasons[reason]}`);
  list("#limits", [
    ["Charge to", why(figure(limits.charge_voltage_v, 2, "V"), limits.charge_voltage_reason)],
    ["Charge at up to", why(figure(limits.charge_current_a, 1, "A"), limits.charge_current_reason)],
    ["Discharge at up to", why(figure(limits.discharge_current_a, 1, "A"), limits.discharge_current_reason)],
    ["Stage", limits.wants_full_charge ? `${limits.stage} · a full charge is due` : limits.stage],
    ...fets.map(([name, on]) => [name, on ? "on" : "off"]),
  ]);
  const extra = (value) => (typeof value === "boolean" ? (value ? "yes" : "no") : String(value ?? figure(null)));
  list("#chip", Object.entries(chip).map(([name, value]) => [spaced(name), extra(value)]));
}

function showLife({ totals, health_pct }) {
  const total = (ah, wh) => `${figure(ah, 1, "Ah")} · ${figure(wh / 1000, 2, "kWh")}`;
  list("#totals", [
    ...(!known(totals.charged_ah) ? [] : [
      ["Charged", total(totals.charged_ah, totals.charged_wh)],
      ["Discharged", total(totals.discharged_ah, totals.discharged_wh)],
      ["Full cycles", figure(totals.cycles, 1)],
    ]),
    ["Health", known(health_pct) ? `${figure(health_pct, 0, "%")} of rated capacity` : "not measured yet"],
  ]);
}

function showThresholds({ cell_v, spread_mv, charge_c, discharge_c }) {
  const range = ([low, high], digits, unit) => `${figure(low, digits)} to ${figure(high, digits, unit)}`;
  list("#thresholds", [
    ["Cell, working range", range(cell_v.working, 2, "V")],
    ["Cell, critical outside", range(cell_v.safe, 2, "V")],
    ["Spread, warning", figure(spread_mv[0], 0, "mV")],
    ["Spread, critical", figure(spread_mv[1], 0, "mV")],
    ["Charging", range(charge_c, 0, "°C")],
    ["Discharging", range(discharge_c, 0, "°C")],
  ]);
}

// What is wrong with the other packs, the worst first.
function showTroubles({ name: own, packs }) {
  const rank = { critical: 0, offline: 1, warning: 2 };
  const others = packs.filter(([name, said]) => name !== own && said in rank).sort((a, b) => rank[a[1]] - rank[b[1]]);
  const items = others.slice(0, MOST_TROUBLES).map(([name, said, cause]) => {
    const link = html("a", { href: `#${name}` }, html("b", {}, `${name}: ${said}`), html("bdi", {}, cause));
    return html("li", { "data-level": said === "warning" ? said : "critical" }, link);
  });
  if (others.length > MOST_TROUBLES) items.push(html("li", {}, `${others.length - MOST_TROUBLES} more packs are in trouble.`));
  replace($("#troubles"), items);
}

function showAlarms(alarms, amiss) {
  const item = (level, title, message) => html("li", { "data-level": level }, html("b", {}, title), html("bdi", {}, message));
  const gravestFirst = alarms.toSorted((a, b) => (b.level === "critical") - (a.level === "critical"));
  replace($("#alarms"), [
    ...gravestFirst.map(({ name, level, message }) => item(level, `${level}: ${spaced(name)}`, message)),
    ...Object.entries(amiss).map(([output, status]) => item("warning", `${output} output`, status)),
  ]);
}

// "silent": bmsd is at work, but has no reading. "stale": what it last said is old.
function linkOf({ about, data, elapsedMs }) {
  const old = `What you see is ${duration(about.age_s + elapsedMs() / 1000)} old.`;
  if (elapsedMs() > PATIENCE_MS) return ["stale", `Stale: bmsd does not answer. ${data.state ? old : ""}`];
  if (!data.state) return ["silent", "Waiting for the first reading."];
  if (about.online) return ["live", ""];
  const blank = about.reporting && !data.state.cells.some((cell) => known(cell.voltage_v));
  return blank ? ["silent", "Stale: the chip gives no readings."] : ["stale", `Stale: no new readings. ${old}`];
}

function show() {
  if (!live) return;
  const { about, data: { state, events } } = live, [link, warning] = linkOf(live);
  const statusOf = (said) => (live.elapsedMs() > PATIENCE_MS ? "offline" : said);
  const status = statusOf(about.packs.find(([name]) => name === about.name)[1]);
  document.body.dataset.link = link;
  const [worst] = about.packs.find(([name, said]) => name !== about.name && ["critical", "offline"].includes(said)) ?? [];
  const trouble = status !== "ok" ? STATUS[status] : worst && `${worst} is in trouble`;
  document.title = [trouble, about.name, about.simulated && "simulated", "bmsd"].filter(Boolean).join(" · ");
  $("#simulated").hidden = !about.simulated;
  $("#dry-run").hidden = !about.dry_run;
  write($("#version"), about.version);
  showTroubles(about);
  $("#banner").hidden = !warning;
  write($("#banner"), warning);
  write($("#status"), STATUS[status]);
  $("#status").dataset.level = status;
  write($("#name"), about.name);
  const cells = state ? `${state.cells.length} ` : "";
  write($("#about"), `${cells}${about.chemistry.toUpperCase()} cells · ${about.capacity_ah} Ah · ${about.chip}`);
  $("#packs").hidden = about.packs.length < 2;
  replace($("#packs"), about.packs.map(([name, said]) => {
    const looks = { class: "pill", "data-level": statusOf(said), "aria-current": name === about.name };
    return html("a", { href: `#${name}`, title: STATUS[statusOf(said)], ...looks }, name);
  }));

  $("main").hidden = !state;
  if (!state) return;
  showAlarms(state.alarms, about.amiss);
  $("#balancing").dataset.level = link === "stale" ? "offline" : state.balancing.state;
  // A dry run that would bleed is published as paused, but `bmsd resume` does not end it.
  const isDry = state.balancing.state === "paused" && state.cells.some((cell) => cell.reason === "dry_run");
  write($("#balancing"), link === "stale" ? "unknown" : isDry ? "dry run" : `balancing ${state.balancing.state}`);
  write($("#summary"), link === "stale" ? "" : state.balancing.reason.replace(/^dry run; /, ""));
  showTiles(state, link === "stale");
  showCells(state.cells, reasons, link === "stale");
  showDetails(state);
  showLife(state);
  showThresholds(about.thresholds);
  showEvents(events);
}

async function askLive() {
  const pack = chosenPack();
  try {
    reasons ??= await get("reasons.json", {}, PATIENCE_MS);
    limitReasons ??= await get("limit-reasons.json", {}, PATIENCE_MS);
    const elapsedMs = stopwatch(), answer = await get("live", { pack }, PATIENCE_MS);
    if (pack === chosenPack()) live = { ...answer, elapsedMs };
  } catch {
    return; // the last answer grows old, which `show` tells
  }
  show();
}

addEventListener("hashchange", askLive);
document.addEventListener("visibilitychange", () => document.hidden || (show(), askLive()));

setInterval(() => live?.elapsedMs() > PATIENCE_MS && show(), LIVE_MS);
keepAsking(askLive, () => LIVE_MS);
