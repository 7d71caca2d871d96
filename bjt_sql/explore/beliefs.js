// A Bayesian network: a card for each variable, and a panel of what bears on a target.

const MARGIN = 24;
const LEGIBLE = 0.55, LARGEST_FIT = 1.3;
// In a larger network, only the cards in view are computed.
const MOST_ALWAYS_COMPUTED = 150;
const MOST_INFLUENCES = 12;

// Only what is impossible or certain shows as 0% or 100%.
function percent(value) {
  if (value === 0 || value > 1 - 1e-12) return `${Math.round(100 * value)}%`;
  return value < 0.001 ? "<0.1%" : value > 0.999 ? ">99.9%" : `${(100 * value).toFixed(1)}%`;
}

function setState(name, state) {
  const selection = withFinding(name);
  select(own(wanted.do, name) === state ? selection : { ...selection, do: { ...selection.do, [name]: state } });
}

class Card {
  constructor(canvas, { name, states, box }) {
    Object.assign(this, { name, states, box, lines: [], prior: null });
    const element = (this.element = add(canvas, "section", "card unknown")), head = add(element, "div", "head");
    element.dataset.variable = element.ariaLabel = name;
    ["left", "top", "width", "height"].forEach((side, index) => (element.style[side] = `${box[index]}px`));
    add(head, "h2", "cut", name).title = name;
    this.aim = add(head, "button", "aim", "◎");
    this.aim.title = this.aim.ariaLabel = `What tells most about ${name}?`;
    this.aim.onclick = () => select({ ...wanted, target: wanted.target === name ? undefined : name });
    this.list = add(element, "div", "states answer");
  }

  // A large network's cards get their lines only once they are in view.
  addLines() {
    for (const state of this.states.slice(this.lines.length)) {
      const line = addLine(this.list, state);
      add(line, "span", "prior");
      line.onclick = (event) => ((mode === "do" || event.altKey) && state !== null ? setState : choose)(this.name, state, event);
      this.lines.push(line);
    }
    this.mark(wanted);
  }

  mark(selection) {
    const finding = own(selection.evidence, this.name), set = own(selection.do, this.name);
    const chosen = statesOf(finding ?? set);
    this.element.classList.toggle("observed", finding !== undefined);
    this.element.classList.toggle("set", set !== undefined);
    this.element.classList.toggle("target", selection.target === this.name);
    this.aim.ariaPressed = selection.target === this.name;
    this.lines.forEach((line, index) => (line.ariaPressed = chosen.includes(this.states[index])));
  }

  paint(rows) {
    const values = new Map(rows);
    this.element.classList.remove("unknown");
    this.lines.forEach((line, index) => {
      const value = values.get(this.states[index]) ?? 0, prior = this.prior.get(this.states[index]) ?? 0;
      fill(line, value, percent(value), value);
      line.lastChild.style.width = percentOf(prior);
      line.dataset.prior = prior;
      line.title += ` (prior ${percent(prior)})`;
    });
  }
}

// The canvas, which can be dragged and zoomed. `onMove` is called when other cards may be in view.
class Pane {
  constructor(stage, [width, height], onMove) {
    this.size = [width + 2 * MARGIN, height + 3 * MARGIN];
    this.element = Object.assign(add(stage, "div", "pane"), { onscroll: onMove });
    this.sizer = add(this.element, "div", "sizer");
    this.canvas = add(this.sizer, "div", "canvas");
    Object.assign(this, { onMove, scale: 1, isFitted: true });
    const buttons = add(stage, "div", "zoom");
    for (const [text, ariaLabel, scale] of [["−", "Smaller", () => this.scale / 1.3], ["+", "Larger", () => this.scale * 1.3], ["Fit", "Whole network", () => this.whole()]]) {
      Object.assign(add(buttons, "button", "", text), { ariaLabel, onclick: () => this.zoom(scale()) });
    }
    this.element.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // The wheel alone scrolls.
      event.preventDefault();
      this.zoom(this.scale * Math.exp(-Math.max(-30, Math.min(event.deltaY, 30)) / 100), event);
    }, { passive: false });
    this.element.onpointermove = ({ buttons, pointerType, movementX, movementY, target }) => {
      if (buttons === 1 && pointerType === "mouse" && !target.closest(".card")) this.element.scrollBy(-movementX, -movementY);
    };
    new ResizeObserver(() => (this.isFitted ? this.fit() : onMove())).observe(stage);
    this.fit();
  }

  whole() {
    return Math.min(LARGEST_FIT, (this.element.offsetWidth - 2) / this.size[0], (this.element.offsetHeight - 2) / this.size[1]);
  }

  // Shows the whole network if it can be read so, and otherwise a part.
  fit() {
    this.zoom(this.whole() >= LEGIBLE ? this.whole() : 0.85);
    this.isFitted = true;
  }

  // The point under the pointer, or else the middle, stays where it is.
  zoom(to, pointer) {
    const frame = this.element.getBoundingClientRect(), before = this.sizer.getBoundingClientRect();
    const x = pointer?.clientX ?? frame.x + frame.width / 2, y = pointer?.clientY ?? frame.y + frame.height / 2;
    const scale = Math.max(Math.min(this.whole(), LEGIBLE), Math.min(to, 2.5)), ratio = scale / this.scale;
    Object.assign(this, { scale, isFitted: false });
    Object.assign(this.sizer.style, { width: `${this.size[0] * scale}px`, height: `${this.size[1] * scale}px` });
    this.canvas.style.transform = `scale(${scale}) translate(${MARGIN}px, ${MARGIN}px)`;
    const after = this.sizer.getBoundingClientRect();
    if (before.width) this.element.scrollBy(after.x + (x - before.x) * ratio - x, after.y + (y - before.y) * ratio - y);
    this.onMove();
  }

  // Returns a test of whether a box is in view, or within `spare` pixels of it.
  inView(spare) {
    const frame = this.element.getBoundingClientRect(), origin = this.canvas.getBoundingClientRect(), scale = this.scale;
    return ([x, y, width, height]) =>
      origin.x + (x + width) * scale > frame.left - spare && origin.x + x * scale < frame.right + spare &&
      origin.y + (y + height) * scale > frame.top - spare && origin.y + y * scale < frame.bottom + spare;
  }

  visit(card) {
    if (this.scale < LEGIBLE) this.zoom(1);
    card.element.scrollIntoView({ block: "center", inline: "center" });
  }
}

function addLinks(canvas, { links, squares }) {
  const svg = addShape(canvas, "svg", { width: 1, height: 1, "aria-hidden": true });
  for (const { name, corner: [x, y] } of squares) {
    addShape(addShape(svg, "rect", { x, y, width: 10, height: 10, class: "solid" }), "title", {}).textContent = name;
  }
  return links.map(({ ends, path, head }) => {
    const element = addShape(svg, "g", {});
    addShape(element, "path", { d: path, class: "arc" });
    if (head) addShape(element, "path", { d: head, class: "solid" });
    return { ends, element, isArc: !!head };
  });
}

function addFinder(cards, visit) {
  const input = addSearch(byId("tools"), "Find a variable"), count = add(byId("tools"), "output", "faint");
  let found = [], turn = 0;
  const show = (next) => {
    turn = next % found.length || 0;
    for (const card of cards) card.element.classList.toggle("found", card === found[turn]);
    count.value = !input.value ? "" : found.length ? `${turn + 1} of ${found.length}. Enter: next; ↓: its states` : "not found";
    if (found.length) visit(found[turn]);
  };
  input.oninput = () => {
    const text = input.value.toLowerCase(), isExact = (card) => card.name.toLowerCase() === text;
    found = cards.filter((card) => text && card.name.toLowerCase().includes(text)).sort((a, b) => isExact(b) - isExact(a));
    show(0);
  };
  input.onkeydown = (event) => {
    if (event.key === "Enter") show(turn + 1);
    if (event.key === "ArrowDown" && found.length) (event.preventDefault(), found[turn].lines[0]?.focus());
  };
}

// The panel of what to observe next, and of the observations that moved the target.
function addPanel(main, visit) {
  const panel = Object.assign(add(main, "aside"), { hidden: true }), head = add(panel, "div", "line");
  const title = add(head, "h2", "cut"), close = add(head, "button", "close end", "✕"), body = add(panel, "div", "answer");
  close.ariaLabel = "Close the target";
  close.onclick = () => select({ ...wanted, target: undefined });

  function addList(heading, meaning, rows, ifNone) {
    add(body, "h3", "", heading);
    add(body, "p", "", rows.length ? meaning : ifNone);
    const list = add(body, "div"), most = Math.max(...rows.map(([, , bits]) => bits ?? 0)) || 1;
    for (const [name, , bits] of rows.slice(0, MOST_INFLUENCES)) {
      const line = addLine(list, name);
      fill(line, bits === null ? 1 : bits / most, bits === null ? "∞" : bits && bits < 0.0005 ? "<0.001" : bits.toFixed(3), bits ?? "∞");
      line.onclick = () => visit(name);
    }
  }

  let shown;
  return ({ evidence, do: set, target }) => {
    const request = { evidence, do: set, target }, text = JSON.stringify(request);
    panel.hidden = target === undefined;
    if (text === shown) return;
    shown = text;
    if (panel.hidden) return requests.latest["/influence"]?.abort();
    if (title.textContent !== `Target: ${target}`) body.replaceChildren(Object.assign(document.createElement("p"), { textContent: "Working…" }));
    title.textContent = `Target: ${target}`;
    body.classList.add("waiting");
    ask("/influence", request).then(({ rows }) => {
      body.replaceChildren();
      const informative = rows.filter(([, isObserved, bits]) => !isObserved && bits !== 0);
      addList("What to observe next", "The bits that each would tell of the target, on average.", informative, "Nothing else would tell anything.");
      addList("What moved it", "How far each observation moved it, in bits.", rows.filter(([, isObserved]) => isObserved), "Nothing else is observed.");
    }, (error) => {
      body.replaceChildren();
      error instanceof Refusal ? add(body, "p", "", error.message) : report(error);
    }).finally(() => body.classList.remove("waiting"));
  };
}

start((model) => {
  const main = document.querySelector("main"), stage = add(main, "div", "stage");
  const isLarge = model.cards.length > MOST_ALWAYS_COMPUTED;
  let timer, findings;
  const lacksNumbers = (card) => card.element.classList.contains("unknown");
  const inView = (spare) => (isLarge ? cards.filter(((test) => (card) => test(card.box))(pane.inView(spare))) : cards);
  const pane = new Pane(stage, model.size, () => {
    clearTimeout(timer);
    timer = setTimeout(() => painted && !isWorking && inView(0).some(lacksNumbers) && select(wanted, { keepsNotice: true }), 80);
  });
  const links = addLinks(pane.canvas, model), cards = model.cards.map((card) => new Card(pane.canvas, card));
  const byName = new Map(cards.map((card) => [card.name, card]));
  const visit = (card) => (card.addLines(), pane.visit(card));
  const showPanel = addPanel(main, (name) => (visit(byName.get(name)), byName.get(name).lines[0]?.focus()));
  cards.forEach((card, number) => {
    const light = (is) => () => links.forEach(({ ends, element }) => ends.includes(number) && element.classList.toggle("near", is));
    Object.assign(card.element, { onpointerenter: light(true), onpointerleave: light(false) });
  });
  if (cards.length && pane.whole() < LEGIBLE) pane.visit(cards[0]);

  const legend = add(stage, "div", "legend");
  for (const text of ["now", "prior"]) add(legend, "i"), add(legend, "span", "", text);
  if (model.note) add(legend, "span", "", model.note);
  addModes([
    ["one", "Observe", "A click observes a state"],
    ["several", "Several", "A click adds a possible state. Or hold Shift"],
    ["do", "Intervene", "A click sets a state by intervention. Or hold Alt"],
  ]);
  addFinder(cards, visit);

  return {
    hint: "Click a state to observe it, or ◎ to see what bears on a variable.",
    extras() {
      const shown = inView(200);
      for (const card of shown) card.addLines();
      return { shown: shown.map((card) => card.name), priors: shown.filter((card) => !card.prior).map((card) => card.name) };
    },
    mark(selection) {
      for (const card of cards) card.mark(selection);
      for (const { ends, element, isArc } of links) element.classList.toggle("severed", isArc && Object.hasOwn(selection.do, cards[ends[1]].name));
    },
    paint(view, selection) {
      const text = JSON.stringify([selection.evidence, selection.do]);
      if (isLarge && text !== findings) for (const card of cards) card.element.classList.add("unknown");
      findings = text;
      for (const [name, rows] of Object.entries(view.priors)) byName.get(name).prior = new Map(rows);
      for (const [name, rows] of Object.entries(view.marginals)) byName.get(name).paint(rows);
      showTotal("P(evidence)", view.total, "", Math.exp(view.log_total));
      showPanel(selection);
      pane.onMove();
    },
  };
});
