// Stored tables: bars for each variable's categories, or a histogram to brush.

// A chart with more states than fit has a search, and draws no more than this many at a time.
const FITTING_STATES = 8, MOST_LINES = 60;
// A histogram with no more columns than this has a label under each.
const MOST_LABELLED = 12;
const SHORT = new Intl.NumberFormat("en", { notation: "compact", minimumSignificantDigits: 4, maximumSignificantDigits: 4 });
const WHOLE = new Intl.NumberFormat("en");
const PLAIN = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
const SMALL = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });

// A value comes as exact text, and as a number if it has a length.
function figure(exact, number, longest = 1e7) {
  if (number === null) return exact ?? "NULL";
  const size = Math.abs(number);
  return (size >= longest ? SHORT : !/[.e]/i.test(exact) ? WHOLE : size >= 1 || !size ? PLAIN : SMALL).format(number);
}

const largest = (rows) => rows.reduce((most, [, , number]) => Math.max(most, Math.abs(number)), 0) || 1;

class Chart {
  constructor(parent, { name, table }) {
    this.name = name;
    this.lines = new Map();
    this.element = add(parent, "section", "chart");
    this.element.dataset.variable = this.element.ariaLabel = name;
    this.head = add(this.element, "div", "line");
    add(this.head, "h2", "cut", name).title = name;
    if (table) add(this.head, "span", "faint cut table", table).title = `A variable of ${table}`;
    this.overlap = Object.assign(add(this.element, "p", "reading", "A row may count in several of these."), { hidden: true });
  }

  // A row that reaches several states counts in each, so their values add up to more than the total.
  // The note then stays, so that the chart keeps its size under a filter.
  noteOverlap({ rows, total: [, total], is_cut }, addsUp) {
    const sum = rows.reduce((sum, [, , number]) => sum + number, 0), size = rows.reduce((sum, [, , number]) => sum + Math.abs(number), 0);
    if (addsUp && !is_cut && Math.abs(sum - total) > 1e-6 * size) this.overlap.hidden = false;
  }

  mark(selection) {
    this.finding = own(selection.evidence, this.name);
    this.element.classList.toggle("filtered", this.finding !== undefined);
    for (const [state, line] of this.lines) line.ariaPressed = this.isChosen(state);
  }

  isChosen(state) {
    return statesOf(this.finding).includes(state);
  }

  addLine(state) {
    return Object.assign(addLine(this.list, state), { onclick: (event) => choose(this.name, state, event) });
  }

  // Lists these rows in `this.list`, with bars on which `most` is a whole one.
  drawLines(rows, most) {
    const focused = [...this.lines].find(([, line]) => line === document.activeElement), top = this.list.scrollTop;
    this.list.replaceChildren();
    this.lines = new Map(rows.map(([state, exact, number]) => {
      const line = this.addLine(state);
      fill(line, Math.abs(number) / most, figure(exact, number), exact ?? "NULL");
      line.classList.toggle("negative", number < 0);
      line.ariaPressed = this.isChosen(state);
      return [state, line];
    }));
    this.list.scrollTop = top;
    if (focused) this.lines.get(focused[0])?.focus({ preventScroll: true });
  }

  // Returns a row for each chosen state that the other filters leave no row.
  absent(rows, text) {
    return statesOf(this.finding).filter((state) => !rows.some(([other]) => other === state)).map((state) => [state, text, null]);
  }
}

class Bars extends Chart {
  constructor(parent, description) {
    super(parent, description);
    const { name } = this;
    this.search = Object.assign(addSearch(this.head, "Search", `Search ${name}`), { className: "end", hidden: true });
    this.list = add(this.element, "div", "states answer");
    this.search.oninput = () => this.draw();
    // A state that is too small to be listed can still be typed in full.
    this.search.onkeydown = (event) => {
      if (event.key !== "Enter" || !this.search.value) return;
      const [first] = this.lines.keys(), isTyped = this.isCut || first === undefined;
      choose(name, isTyped ? this.search.value : first, event);
    };
  }

  paint({ rows, is_cut }) {
    this.rows = rows.toSorted((a, b) => (b[2] ?? -Infinity) - (a[2] ?? -Infinity) || 0);
    this.isCut = is_cut;
    this.search.hidden = rows.length <= FITTING_STATES && !this.search.value;
    this.search.placeholder = `Search ${rows.length.toLocaleString("en")}${is_cut ? "+" : ""}`;
    this.draw();
  }

  draw() {
    const text = this.search.value.toLowerCase(), chosen = statesOf(this.finding);
    const found = this.rows.filter(([state]) => stateText(state).toLowerCase().includes(text));
    const listed = found.filter(([state], index) => index < MOST_LINES || state === null || chosen.includes(state));
    const rows = [...listed, ...this.absent(this.rows, this.isCut ? "too small to list" : "no rows")];
    this.drawLines(rows, largest(this.rows));
    const more = found.length - listed.length;
    if (this.isCut) add(this.list, "p", "more", `Only the ${this.rows.length.toLocaleString("en")} largest are searched. For another, type it in full and press Enter.`);
    else if (more) add(this.list, "p", "more", `${more.toLocaleString("en")} more: search for them.`);
    else if (!rows.length) add(this.list, "p", "more", text ? "No state matches." : "No rows fit the filters.");
  }
}

class Histogram extends Chart {
  constructor(parent, description) {
    super(parent, description);
    const { name, edges, width, is_binned } = description, count = edges.length - 1, isTime = isNaN(width);
    Object.assign(this, { edges, width, count, isTime, isBinned: is_binned, span: null, rows: [], ranges: {} });
    // Such a step is named by its edges, and any other by itself, as a month is.
    this.isByEdge = is_binned && (!isTime || width === "week");
    const length = isTime ? { year: 4, quarter: 7, month: 7 }[width] : undefined;
    this.labels = edges.map((edge) => edge.slice(0, length));
    if (isTime || is_binned) add(this.head, "span", "faint end", isTime ? `by ${width}` : `bins of ${width}`);
    this.reading = add(this.element, "p", "reading cut answer");
    this.plot = Object.assign(add(this.element, "div", "plot"), { tabIndex: 0, role: "group" });
    this.plot.ariaLabel = `${name}: the arrow keys move the range, Shift with them resizes it, and Escape clears it`;
    const svg = addShape(this.plot, "svg", { viewBox: `0 0 ${count} 100`, preserveAspectRatio: "none", class: "answer", "aria-hidden": true });
    const gap = count > 60 ? 0.06 : 0.08;
    this.columns = edges.slice(1).map((_, index) => addShape(svg, "rect", { x: index + gap, width: 1 - 2 * gap, "data-state": edges[index] }));
    this.brush = Object.assign(add(this.plot, "div", "brush"), { hidden: true });
    if (count <= MOST_LABELLED && this.labels.every((label) => label.length <= 4)) {
      const ticks = add(this.element, "div", "ticks");
      for (const label of this.labels.slice(0, -1)) add(ticks, "span", "", label);
    }
    const ends = add(this.element, "div", "line");
    this.from = this.addEnd(ends, "from", (index) => [index, Math.max(index, this.span?.[1] ?? count - 1)]);
    add(ends, "span", "faint", "to");
    this.to = this.addEnd(ends, "to", (index) => [Math.min(index, this.span?.[0] ?? 0), index]);
    this.list = add(this.element, "div", "states others answer"); // For NULL, and dates such as 9999-12-31.
    this.listen();
  }

  // Adds a menu for one end of the range.
  addEnd(parent, word, spanFor) {
    const menu = Object.assign(add(parent, "select"), { ariaLabel: `${this.name} ${word}` });
    const isByEdge = word === "to" && this.isByEdge;
    for (let index = 0; index < this.count; index++) add(menu, "option", "", isByEdge ? `< ${this.labels[index + 1]}` : this.labels[index]);
    menu.onchange = () => this.choose(spanFor(menu.selectedIndex));
    return menu;
  }

  isChosen(state) {
    const range = own(this.ranges, state);
    return range ? JSON.stringify(range) === JSON.stringify(this.finding) : super.isChosen(state);
  }

  addLine(state) {
    const line = super.addLine(state), range = own(this.ranges, state);
    if (!range) return line;
    line.children[1].textContent = `${this.width} of ${state}`;
    line.onclick = () => select(withFinding(this.name, this.isChosen(state) ? undefined : range));
    return line;
  }

  // Filters by a span of columns, [first, last], or by none.
  choose(span) {
    if (!span) return select(withFinding(this.name));
    const [first, last] = span, isState = first === last && !this.isBinned && !isDragging;
    select(withFinding(this.name, isState ? this.edges[first] : { ">=": this.edges[first], "<": this.edges[last + 1] }));
  }

  listen() {
    const { plot } = this, within = (index, last = this.count - 1) => Math.max(0, Math.min(index, last));
    const columnAt = ({ clientX }) => {
      const { x, width } = plot.getBoundingClientRect();
      return within(Math.floor(((clientX - x) / width) * this.count));
    };
    const moved = ([first, last], by) => [first, last].map((end) => end - first + within(first + by, this.count - 1 - last + first));
    let drag = null;
    plot.onpointerdown = (event) => {
      if (event.button) return;
      drag = { start: columnAt(event), held: event.target === this.brush && this.span, hasMoved: false };
      plot.setPointerCapture(event.pointerId);
    };
    plot.onpointermove = (event) => {
      const at = columnAt(event);
      this.read(at);
      if (!drag || (at === drag.start && !drag.hasMoved)) return;
      drag.hasMoved = isDragging = true;
      const span = drag.held ? moved(drag.held, at - drag.start) : [Math.min(at, drag.start), Math.max(at, drag.start)];
      if (String(span) !== String(this.span)) this.choose(span);
    };
    plot.onpointerup = plot.onpointercancel = ({ type }) => {
      if (!drag) return;
      const { start, held, hasMoved } = drag;
      drag = null;
      isDragging = false;
      // A click chooses one column, or within the range takes it back.
      if (hasMoved) select(wanted);
      else if (type === "pointerup") this.choose(held ? null : [start, start]);
    };
    plot.onpointerleave = plot.onblur = () => this.read();
    plot.onkeydown = (event) => {
      const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key], { span } = this;
      if (event.key === "Escape" && span) this.choose(null);
      if (!by || event.altKey) return;
      event.preventDefault();
      const first = by > 0 ? 0 : this.count - 1;
      this.choose(!span ? [first, first] : event.shiftKey ? [span[0], Math.max(span[0], within(span[1] + by))] : moved(span, by));
    };
  }

  // Shows a column's value above the plot: that of `index`, of the one that is chosen, or of the largest.
  read(index) {
    const { span, rows } = this;
    this.hovered = index;
    index ??= span && span[0] === span[1] ? span[0] : undefined;
    const highest = rows.reduce((best, row, at) => (row[1] !== null && (best < 0 || row[1] > rows[best][1]) ? at : best), -1);
    const at = index ?? highest, label = this.isByEdge ? `${this.labels[at]} to < ${this.labels[at + 1]}` : this.labels[at];
    const value = rows[at] && (rows[at][0] === undefined ? "no rows" : figure(...rows[at]));
    this.reading.textContent = value ? `${index === undefined ? "largest, " : ""}${label}: ${value}` : "\u00a0";
  }

  mark(selection) {
    super.mark(selection);
    const { finding, edges } = this, point = this.isTime ? String : Number;
    const tests = { ">=": (a, b) => a >= b, ">": (a, b) => a > b, "<": (a, b) => a < b, "<=": (a, b) => a <= b };
    const fits = (edge) => isRange(finding)
      ? Object.entries(finding).every(([sign, bound]) => tests[sign]?.(point(edge), point(bound)))
      : statesOf(finding).includes(edge);
    const chosen = edges.slice(0, -1).map(fits), first = chosen.indexOf(true), last = chosen.lastIndexOf(true);
    this.span = first < 0 ? null : [first, last];
    this.columns.forEach((column, index) => column.classList.toggle("chosen", chosen[index]));
    this.brush.hidden = !this.span;
    Object.assign(this.brush.style, { left: percentOf(first / this.count), width: percentOf((last + 1 - first) / this.count) });
    [this.from.selectedIndex, this.to.selectedIndex] = this.span ?? [0, this.count - 1];
  }

  paint({ rows, ranges }) {
    this.ranges = ranges;
    const values = new Map(rows.map(([state, ...value]) => [state, value]));
    this.rows = this.edges.slice(0, -1).map((edge) => values.get(edge) ?? [undefined, null]);
    const lengths = this.rows.map(([, number]) => number ?? 0);
    const high = Math.max(0, ...lengths), range = high - Math.min(0, ...lengths) || 1;
    this.columns.forEach((column, index) => {
      // A column that has any rows stays visible beside a far larger one.
      const height = lengths[index] ? Math.max((100 * Math.abs(lengths[index])) / range, 1) : 0, zero = (100 * high) / range;
      column.setAttribute("y", lengths[index] < 0 ? zero : zero - height);
      column.setAttribute("height", height);
      column.dataset.value = this.rows[index][0] ?? "";
    });
    const starts = new Set(this.edges.slice(0, -1));
    this.drawLines([...rows, ...this.absent(rows, "no rows")].filter(([state]) => !starts.has(state)), largest(rows));
    this.read(this.hovered);
  }
}

start((model) => {
  const grid = add(document.querySelector("main"), "div", "charts"), charts = new Map();
  const label = add(byId("tools"), "label", "faint", "Measure "), menu = add(label, "select");
  for (const { name, sql } of model.measures) Object.assign(add(menu, "option", "", name), { value: name, title: sql ?? "" });
  menu.onchange = () => select({ ...wanted, measure: menu.value });
  addModes([["one", "One state", "A click chooses a state"], ["several", "Several", "A click adds a state. Or hold Shift"]]);
  const finder = addSearch(byId("tools"), "Find a chart");
  finder.oninput = () => charts.forEach(({ element }, name) => (element.hidden = !name.toLowerCase().includes(finder.value.toLowerCase())));

  function chartFor(description) {
    const old = charts.get(description.name);
    if (old && String(old.edges ?? null) === String(description.edges)) return old;
    const chart = new (description.edges ? Histogram : Bars)(grid, description);
    old?.element.replaceWith(chart.element);
    charts.set(description.name, chart);
    chart.mark(wanted);
    return chart;
  }

  return {
    hint: "Click a bar, or drag across a histogram, to filter the other charts.",
    extras: () => ({}),
    mark(selection) {
      menu.value = selection.measure ?? model.measure;
      for (const chart of charts.values()) chart.mark(selection);
    },
    paint(view, selection) {
      for (const description of view.charts) {
        const chart = chartFor(description);
        if (chart.measure !== view.measure) Object.assign(chart, { measure: view.measure }).overlap.hidden = true;
        chart.paint(description);
        chart.noteOverlap(description, view.adds_up);
      }
      const [exact, number] = view.total;
      const isFiltered = Object.keys(selection.evidence).length > 0;
      showTotal(view.measure, figure(exact, number, 1e15), isFiltered ? `(unfiltered: ${figure(...view.unfiltered)})` : "", exact ?? "NULL");
    },
  };
});
