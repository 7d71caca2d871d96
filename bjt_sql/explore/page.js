"use strict";
// The selection, its place in the browser's history, and the requests for its view.
// The script after this one calls `start` with a function that makes its `drawing`.

const byId = (id) => document.getElementById(id);
const TOKEN = new URLSearchParams(location.search).get("token");
const PAGE = Math.random().toString(36).slice(2);
const GONE = "The server has gone, so these numbers can no longer change. Start bjt explore again, and open its new address.";
const HEARTBEAT_MS = 2000;
// No work is shown for so short a wait. It would flicker, and drawing it would slow the answer.
const QUICK_MS = 150;
const NOTHING = { evidence: {}, do: {} };

let drawing; // { extras(), mark(selection), paint(view, selection), hint }
let wanted = NOTHING; // What the user has chosen.
let painted = null; // The selection whose numbers are in view.
let mode = "one"; // What a plain click does: "one", "several" or "do".
let isWorking = false, isDragging = false, busyTimer;

// Users' text enters the page only here and through `textContent`, so it is never markup.
function add(parent, tag, className = "", text = "") {
  return Object.assign(parent.appendChild(document.createElement(tag)), { className, textContent: text });
}

function addShape(parent, tag, attributes) {
  const shape = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  return shape;
}

// A variable may be called "constructor", which every object seems to have.
const own = (object, key) => (Object.hasOwn(object, key) ? object[key] : undefined);
const without = (object, key) => Object.fromEntries(Object.entries(object).filter(([other]) => other !== key));
const isRange = (finding) => finding?.constructor === Object;
const statesOf = (finding) => (finding === undefined || isRange(finding) ? [] : [finding].flat());
const stateText = (state) => (state === null ? "NULL" : state === "" ? "(empty)" : state === "NULL" ? '"NULL"' : state);
const percentOf = (share) => `${100 * Math.min(Math.max(share, 0), 1)}%`;

// Requests

const requests = { count: 0, latest: {} };

class Refusal extends Error {}

// Sends a request in place of the last one to that path, whose promise then never settles.
function ask(path, body) {
  requests.latest[path]?.abort();
  const control = (requests.latest[path] = new AbortController());
  const query = new URLSearchParams({ token: TOKEN, page: PAGE, number: ++requests.count });
  const send = async () => {
    const response = await fetch(`${path}?${query}`, { method: "POST", body: JSON.stringify(body), signal: control.signal });
    if (response.status === 403 || response.status === 503) throw new Error(GONE);
    const answer = await response.json().catch(() => ({ error: "The server has failed on this question." }));
    if (!response.ok || answer.error) throw new Refusal((answer.is_impossible ? "Impossible evidence: " : "") + answer.error);
    return answer;
  };
  return new Promise((resolve, reject) => {
    const unlessReplaced = (settle) => (outcome) => control.signal.aborted || settle(outcome);
    send().then(unlessReplaced(resolve), unlessReplaced(reject));
  });
}

function notify(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

function report(error) {
  document.body.classList.toggle("gone", !(error instanceof Refusal));
  notify(error instanceof Refusal ? error.message : GONE);
}

function setWorking(is) {
  const show = () => {
    document.body.classList.toggle("busy", is);
    byId("status").textContent = is ? "Working…" : "";
  };
  if (!is) {
    clearTimeout(busyTimer);
    show();
  } else if (!isWorking) {
    busyTimer = setTimeout(show, QUICK_MS);
  }
  isWorking = document.querySelector("main").ariaBusy = is;
  byId("download").disabled = !painted;
}

// The selection

function addressOf(selection) {
  const given = Object.entries(selection).filter(([, value]) => value !== undefined && !(isRange(value) && !Object.keys(value).length));
  return location.pathname + location.search + (given.length ? "#" + encodeURIComponent(JSON.stringify(Object.fromEntries(given))) : "");
}

function selectionInAddress() {
  try {
    const { evidence = {}, do: set = {}, measure, target } = JSON.parse(decodeURIComponent(location.hash.slice(1)) || "{}");
    if (isRange(evidence) && isRange(set)) return { evidence, do: set, measure, target };
  } catch {} // The address is reported below.
  notify("This address is damaged, so it restores no evidence.");
  return NOTHING;
}

// Shows a selection at once, and its numbers when they come. If it is refused, the last good one stays.
async function select(selection, { isNew = true, keepsNotice = false } = {}) {
  wanted = selection;
  showChips();
  drawing.mark(selection);
  // A drag lets each request end, or nothing would be painted until the pointer rested.
  if (isDragging && isWorking) return;
  setWorking(true);
  let view;
  try {
    view = await ask("/view", { ...selection, ...drawing.extras() });
  } catch (error) {
    report(error);
    const fallback = painted ?? NOTHING;
    setWorking(false);
    if (!(error instanceof Refusal)) return void (wanted = fallback, showChips(), drawing.mark(fallback));
    history.replaceState(null, "", addressOf(fallback));
    if (addressOf(selection) !== addressOf(fallback)) select(fallback, { isNew: false, keepsNotice: true });
    return;
  }
  painted = selection;
  document.body.classList.remove("gone");
  if (!keepsNotice) notify("");
  drawing.paint(view, selection);
  showCalls(view);
  setWorking(false);
  if (wanted !== selection) return select(wanted);
  const address = addressOf(selection);
  if (!isDragging && address !== location.pathname + location.search + location.hash) {
    history[isNew ? "pushState" : "replaceState"](null, "", address);
  }
}

function withFinding(name, finding) {
  const evidence = without(wanted.evidence, name);
  return { ...wanted, evidence: finding === undefined ? evidence : { ...evidence, [name]: finding }, do: without(wanted.do, name) };
}

// Chooses a state, or takes it back. Shift, Ctrl or Cmd adds it to the others.
function choose(name, state, event) {
  const states = statesOf(own(wanted.evidence, name));
  const isAdding = mode === "several" || event.shiftKey || event.ctrlKey || event.metaKey;
  const rest = states.filter((other) => other !== state);
  let next = rest.length < states.length ? rest : [...states, state];
  if (!isAdding) next = states.length === 1 && !rest.length ? [] : [state];
  // Alone, null would mean that nothing is observed.
  select(withFinding(name, next.length > 1 || next[0] === null ? next : next[0]));
}

function findingText(name, finding) {
  if (!isRange(finding)) return `${name} = ${statesOf(finding).map(stateText).join(" or ")}`;
  const signs = { ">=": "≥", "<=": "≤" };
  return `${name} ` + Object.entries(finding).map(([sign, bound]) => `${signs[sign] ?? sign} ${bound}`).join(" and ");
}

function showChips() {
  const list = byId("chips"), hadFocus = list.contains(document.activeElement);
  const chips = [
    ...Object.entries(wanted.evidence).map(([name, finding]) => [name, findingText(name, finding), "chip"]),
    ...Object.entries(wanted.do).map(([name, state]) => [name, `do(${name} = ${stateText(state)})`, "chip set"]),
  ];
  list.replaceChildren();
  for (const [name, text, className] of chips) {
    const chip = add(add(list, "li"), "button", className);
    add(chip, "span", "cut", text);
    add(chip, "span", "", "✕");
    chip.title = chip.ariaLabel = `Take back ${text}`;
    chip.onclick = () => select(withFinding(name));
  }
  if (chips.length > 1) add(add(list, "li"), "button", "clear", "Clear all").onclick = () => select({ ...wanted, ...NOTHING });
  if (!chips.length) add(list, "li", "faint", drawing.hint);
  if (hadFocus) (list.querySelector("button") ?? byId("download")).focus();
}

function showCalls({ command, python, warnings }) {
  byId("command").textContent = command ?? "No command can give this view.";
  byId("python").textContent = python;
  const details = byId("warnings"), list = details.querySelector("ul");
  details.hidden = !warnings.length;
  details.querySelector("summary").textContent = warnings.length > 1 ? `${warnings.length} warnings` : "1 warning";
  list.replaceChildren();
  for (const text of warnings) add(list, "li", "", text);
}

function showTotal(before, figure, after, exact) {
  [before, figure, after].forEach((text, index) => (byId("total").children[index].textContent = text));
  byId("total").title = byId("total").dataset.value = exact;
}

// Parts that both kinds of page use

// Adds buttons that say what a plain click does. Each mode is [name, label, tip].
function addModes(modes) {
  const group = Object.assign(add(byId("tools"), "div", "modes"), { role: "group", ariaLabel: "A click will" });
  for (const [name, label, title] of modes) {
    const button = Object.assign(add(group, "button", "", label), { title, ariaPressed: name === mode });
    button.onclick = () => {
      mode = name;
      for (const other of group.children) other.ariaPressed = other === button;
    };
  }
}

function addSearch(parent, placeholder, ariaLabel = placeholder) {
  return Object.assign(add(parent, "input"), { type: "search", placeholder, ariaLabel });
}

// Adds a line with a label, a bar and a figure. `fill` gives it those two.
function addLine(parent, label) {
  const line = Object.assign(add(parent, "button", "state"), { tabIndex: parent.children.length > 1 ? -1 : 0 });
  add(line, "span", "bar");
  add(line, "span", label === null || label === "" ? "cut null" : "cut", stateText(label));
  add(line, "span", "figure");
  return line;
}

function fill(line, share, figure, exact) {
  line.firstChild.style.width = percentOf(share);
  line.children[2].textContent = figure;
  line.dataset.value = exact;
  line.title = `${line.children[1].textContent}: ${exact}`;
}

// A list of lines is one stop for Tab, and the arrow keys move within it.
addEventListener("keydown", (event) => {
  if (!event.target.matches(".state")) return;
  const lines = [...event.target.parentNode.querySelectorAll(".state")], at = lines.indexOf(event.target);
  const next = lines[{ ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: lines.length - 1 }[event.key]];
  if (event.key === "Enter" || event.key === " ") {
    event.preventDefault(); // Not every browser passes Shift and Alt on to the click.
    event.target.onclick(event);
  } else if (next) {
    event.preventDefault();
    for (const line of lines) line.tabIndex = line === next ? 0 : -1;
    next.focus();
  }
});

byId("show-code").onclick = ({ target }) => {
  byId("code").hidden = !byId("code").hidden;
  target.ariaExpanded = !byId("code").hidden;
};

for (const button of document.querySelectorAll("[data-copies]")) {
  button.onclick = () => {
    getSelection().selectAllChildren(byId(button.dataset.copies));
    // In a notebook's frame the clipboard may be closed, and then the text is at least selected.
    navigator.clipboard?.writeText(byId(button.dataset.copies).textContent).catch(() => {});
  };
}

byId("download").onclick = () =>
  ask("/csv", wanted).then(({ csv }) => {
    const href = URL.createObjectURL(new Blob([csv], { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: "marginals.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 10_000);
  }, report);

async function start(makeDrawing) {
  setWorking(true);
  try {
    drawing = makeDrawing(await ask("/model", {}));
  } catch (error) {
    setWorking(false);
    return report(error);
  }
  const restore = () => {
    notify("");
    select(selectionInAddress(), { isNew: false, keepsNotice: true });
  };
  addEventListener("popstate", restore);
  restore();
  // A forwarded port may come back.
  const resume = () => document.body.classList.contains("gone") && select(wanted, { isNew: false });
  const listen = () => ask("/alive", {}).then(resume, report).finally(() => setTimeout(listen, HEARTBEAT_MS));
  setTimeout(listen, HEARTBEAT_MS);
}

