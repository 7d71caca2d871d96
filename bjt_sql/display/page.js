const byId = (id) => document.getElementById(id);
const plan = JSON.parse(byId("plan").textContent);
const LEGIBLE = 0.6, LARGEST = 1.25;

function add(parent, tag, text) {
  return Object.assign(parent.appendChild(document.createElement(tag)), { textContent: text });
}

// The scale at which the network and the tree would fit the window together.
function sharedScale() {
  const total = (selector, size) => [...document.querySelectorAll(selector)].reduce((sum, one) => sum + size(one), 0);
  return (innerHeight - total("header", (one) => one.offsetHeight + 30)) / total(".pane svg", (one) => one.viewBox.baseVal.height);
}

// Opens a pane on its whole picture, and lets it be zoomed, dragged and searched.
// `names` has the variables of each shape. Returns a function that goes to a shape and chooses it.
function explore(pane, shapes, names, onChoose) {
  const svg = pane.querySelector("svg"), { width, height } = svg.viewBox.baseVal;
  const control = (selector) => pane.closest("section").querySelector(selector);
  const wholeScale = () => Math.min(LARGEST, (pane.offsetWidth - 4) / width, (pane.offsetHeight - 4) / height);
  let scale = 1, isWhole = true, dragged = 0, found = [], turn = 0;

  // The point under the pointer, or else the middle, stays where it is.
  function zoom(to, pointer) {
    const frame = pane.getBoundingClientRect(), before = svg.getBoundingClientRect();
    const x = pointer?.clientX ?? frame.x + frame.width / 2, y = pointer?.clientY ?? frame.y + frame.height / 2;
    scale = Math.max(wholeScale(), Math.min(to, 4));
    isWhole = scale === wholeScale();
    svg.setAttribute("width", width * scale);
    svg.setAttribute("height", height * scale);
    pane.classList.toggle("far", scale < 0.35);
    const after = svg.getBoundingClientRect(), ratio = after.width / before.width;
    pane.scrollBy(after.x + (x - before.x) * ratio - x, after.y + (y - before.y) * ratio - y);
  }

  function resize() {
    const room = Math.max(240, innerHeight - control("header").offsetHeight - 30), shared = sharedScale();
    pane.style.height = Math.min(room, height * (shared < LEGIBLE ? LARGEST : Math.min(shared, LARGEST)) + 4) + "px";
    zoom(isWhole ? 0 : scale);
  }

  function choose(index) {
    shapes.forEach((shape, other) => shape.classList.toggle("chosen", other === index));
    onChoose(index);
    zoom(isWhole ? 0 : scale); // The choice may have narrowed the pane.
  }

  function visit(index) {
    choose(index);
    if (scale < LEGIBLE) zoom(1);
    const frame = pane.getBoundingClientRect(), box = shapes[index].getBoundingClientRect();
    pane.scrollBy(box.x - frame.x + (box.width - frame.width) / 2, box.y - frame.y + (box.height - frame.height) / 2);
  }

  function visitFound(next) {
    turn = next % found.length || 0;
    if (found.length) visit(found[turn]);
    const text = found.length ? `${turn + 1} of ${found.length}` + (found[1] ? "; Enter for the next" : "") : "not found";
    control("output").value = control("input").value && text;
  }

  control("input").oninput = ({ target }) => {
    const text = target.value.toLowerCase(), lower = names.map((some) => some.map((name) => name.toLowerCase()));
    const matches = lower.map((some) => !!text && some.some((name) => name.includes(text)));
    shapes.forEach((shape, index) => shape.classList.toggle("found", matches[index]));
    found = [...matches.keys()].filter((index) => matches[index]);
    found.sort((a, b) => lower[b].includes(text) - lower[a].includes(text));
    visitFound(0);
  };
  control("input").onkeydown = ({ key }) => void (key === "Enter" && visitFound(turn + 1));
  control(".smaller").onclick = () => zoom(scale / 1.5);
  control(".larger").onclick = () => zoom(scale * 1.5);
  control(".fit").onclick = () => zoom(0);
  pane.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // The wheel alone scrolls.
    event.preventDefault();
    zoom(scale * Math.exp(-Math.max(-30, Math.min(event.deltaY, 30)) / 100), event);
  }, { passive: false });
  pane.onpointerdown = () => void (dragged = 0);
  pane.onpointermove = ({ buttons, pointerType, movementX, movementY, target }) => {
    if (buttons !== 1 || pointerType !== "mouse" || target === pane) return;
    dragged += Math.abs(movementX) + Math.abs(movementY);
    pane.scrollBy(-movementX, -movementY);
  };
  shapes.forEach((shape, index) => {
    shape.onclick = () => dragged < 5 && (scale < LEGIBLE ? visit : choose)(index);
  });
  addEventListener("resize", resize);
  resize();
  return visit;
}

function showNetwork() {
  const pane = byId("network"), cards = [...pane.querySelectorAll("[data-variable]")];
  cards.forEach((card, index) => {
    if (!card.dataset.mark) return;
    const finding = card.querySelector("title").textContent;
    const button = add(byId("evidence"), "button", card.dataset.mark === "do" ? `do(${finding})` : finding);
    button.style.background = card.querySelector("rect + rect").getAttribute("fill");
    button.style.color = card.querySelector("text").getAttribute("fill");
    button.onclick = () => visit(index);
  });
  const visit = explore(pane, cards, cards.map((card) => [card.dataset.variable]), (index) => {
    for (const link of pane.querySelectorAll("[data-link]")) {
      // Links share lanes, so a chosen one must be drawn last to be seen.
      if (link.classList.toggle("chosen", link.dataset.link.split(" ").includes(`${index}`))) link.parentNode.append(link);
    }
  });
}

function showTree() {
  const detail = byId("detail"), shapes = [...byId("tree").querySelectorAll("g")];
  const domain = (names) => "{" + names.join(", ") + "}";
  const origin = (from) => from.valuation ?? (from.step ? "step " + from.step : "evidence on " + from.evidence);
  const visit = explore(byId("tree"), shapes, plan.nodes.map((node) => node.variables), (id) => {
    const node = plan.nodes[id], steps = plan.steps.filter((step) => step.node === id);
    detail.replaceChildren();
    add(detail, "h3", "Node " + id + ": " + domain(node.variables));
    if ("valuation" in node || "evidence" in node) add(detail, "p", "Holds " + origin(node));
    for (const other of plan.edges.filter((edge) => edge.includes(id)).flat()) {
      if (other !== id) add(detail, "button", "To node " + other).onclick = () => visit(other);
    }
    if (!steps.length) add(detail, "p", "It only passes messages on.");
    for (const step of steps) {
      add(detail, "h3", "Step " + step.id);
      add(detail, "p", step.operands.map(origin).join(" ⊗ ") + " ↓ " + domain(step.variables));
      add(detail, "p", "seconds" in step
        ? step.rows.toLocaleString() + " rows in " + (1000 * step.seconds).toFixed(1) + " ms"
        : "about " + step.estimated_rows.toLocaleString() + " rows");
      add(detail, "pre", step.sql);
    }
  });
  byId("heaviest").disabled = !plan.steps.length;
  byId("heaviest").onclick = () => visit(plan.steps.reduce((a, b) => (b.estimated_rows > a.estimated_rows ? b : a)).node);
}

for (const [id, show] of [["network", showNetwork], ["tree", showTree]]) {
  if (byId(id).firstChild) show();
  else byId(id).closest("section").querySelectorAll(".pane, input, button, small").forEach((one) => one.remove());
}
