// What every page does: menus that show panels, links that may lead nowhere, and tables on a phone.
const byId = (id) => document.getElementById(id);
const dataOf = (id) => JSON.parse(byId(id).textContent);
const create = (tag, properties) => Object.assign(document.createElement(tag), properties);
const minus = (text) => String(text).replace("-", "\u2212");

const opensElsewhere = (event) => event.ctrlKey || event.metaKey || event.shiftKey;

// What the link that led here asks for. It counts once, and not again when the page is reloaded.
const arrival = location.search;
if (arrival) history.replaceState(null, "", location.pathname + location.hash);

// Browsers refill a page's controls after Back without telling its scripts, so that a menu and its picture
// would disagree. Every control therefore has autocomplete="off", and the page remembers for itself.
const memory = {
  key: (name) => `${location.pathname} ${document.body.dataset.stamp} ${name}`,
  get(name) {
    try { return JSON.parse(sessionStorage.getItem(this.key(name))); } catch { return null; }
  },
  set(name, value) {
    try { sessionStorage.setItem(this.key(name), JSON.stringify(value)); } catch { /* storage is switched off */ }
  },
};

// Calls `act` with the pointer's place, as shares of the element's width and height, on a click or a drag.
function onDrag(element, act) {
  function point(event) {
    const box = element.getBoundingClientRect(), within = (share) => Math.max(0, Math.min(0.9999, share));
    act(within((event.clientX - box.left) / box.width), within((event.clientY - box.top) / box.height));
  }
  element.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    element.setPointerCapture(event.pointerId);
    point(event);
  });
  element.addEventListener("pointermove", (event) => event.buttons && element.hasPointerCapture(event.pointerId) && point(event));
}

// A page may not read other files, but it is told whether one can be loaded.
function isThere(href) {
  return new Promise((resolve) => {
    const link = create("link", { rel: "preload", as: "style", href, onload: () => resolve(true), onerror: () => resolve(false) });
    document.head.append(link);
    setTimeout(resolve, 1500, true);
  });
}

document.addEventListener("click", async (event) => {
  const link = event.target.closest("a[href]");
  if (!link || link.download || opensElsewhere(event)) return;
  const href = link.getAttribute("href");
  if (href.startsWith("?")) return;  // the viewer follows these
  if (href.startsWith("#")) {  // what is folded away unfolds
    const fold = byId(href.slice(1))?.closest("details");
    if (fold) fold.open = true;
    return;
  }
  event.preventDefault();
  const file = href.split(/[?#]/)[0], missing = !(await isThere(file));
  byId("missing").textContent = `${decodeURIComponent(file.replace("../", ""))} is not with this copy of the page. It is in the analysis's output folder.`;
  byId("missing").hidden = !missing;
  if (missing) return;
  const folds = [...document.querySelectorAll("details")], landmark = link.closest("[id]");
  memory.set("place", { open: folds.map((fold) => fold.open), id: landmark?.id, top: landmark?.getBoundingClientRect().top });
  location.assign(link.href);
});

// Back from another page, by the browser's button or by that page's link, the reader is where they left.
addEventListener("load", () => {
  const place = memory.get("place"), [{ type }] = performance.getEntriesByType("navigation");
  memory.set("place", null);
  if (!place || (arrival !== "?back" && type !== "back_forward")) return;
  document.querySelectorAll("details").forEach((fold, n) => { fold.open = place.open[n]; });
  // After the browser's own scrolling, which knows nothing of the folds.
  if (place.id) setTimeout(() => scrollBy(0, byId(place.id).getBoundingClientRect().top - place.top));
});
document.addEventListener("pointerdown", () => { byId("missing").hidden = true; });

document.addEventListener("DOMContentLoaded", () => {
  for (const menu of document.querySelectorAll("select[data-panels]")) {
    const panels = document.querySelectorAll(`.${menu.dataset.panels}`);
    const choose = () => panels.forEach((panel, index) => { panel.hidden = index !== menu.selectedIndex; });
    menu.selectedIndex = memory.get(menu.id) ?? 0;
    choose();
    menu.addEventListener("change", () => { choose(); memory.set(menu.id, menu.selectedIndex); });
  }
  // On a narrow screen each row becomes a block, in which a cell needs its column's heading.
  // Without scripts a table stays a table, and scrolls.
  for (const table of document.querySelectorAll("table")) {
    table.classList.add("stacked");
    const headings = [...table.rows[0]?.querySelectorAll("th") ?? []].map((cell) => cell.textContent);
    for (const cell of table.querySelectorAll("td")) if (headings[cell.cellIndex]) cell.dataset.heading = headings[cell.cellIndex];
  }
});
