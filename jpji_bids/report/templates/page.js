// What every page does: menus that show panels, links that may lead nowhere, and tables on a phone.
const byId = (id) => document.getElementById(id);
const dataOf = (id) => JSON.parse(byId(id).textContent);
const create = (tag, properties) => Object.assign(document.createElement(tag), properties);
const minus = (text) => String(text).replace("-", "\u2212");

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
  if (!link || link.download || event.ctrlKey || event.metaKey || event.shiftKey) return;
  const href = link.getAttribute("href");
  if (href.startsWith("#")) {  // what is folded away unfolds
    const fold = byId(href.slice(1))?.closest("details");
    if (fold) fold.open = true;
    return;
  }
  event.preventDefault();
  const file = href.split("#")[0], missing = !(await isThere(file));
  byId("missing").textContent = `${decodeURIComponent(file.replace("../", ""))} is not with this copy of the page. It is in the analysis's output folder.`;
  byId("missing").hidden = !missing;
  if (!missing) location.assign(link.href);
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
  for (const table of document.querySelectorAll("table")) {
    const headings = [...table.rows[0]?.querySelectorAll("th") ?? []].map((cell) => cell.textContent);
    for (const cell of table.querySelectorAll("td")) if (headings[cell.cellIndex]) cell.dataset.heading = headings[cell.cellIndex];
  }
});
