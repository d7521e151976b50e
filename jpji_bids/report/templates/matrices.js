// What a cell of a matrix says, and the search for a person.
document.addEventListener("DOMContentLoaded", () => {
  // Calls `tell` with the panel, row and column under a mouse or a finger. A click holds them until the next.
  function onCell(figure, tell) {
    let held = false;
    function point(event) {
      const cells = event.target.closest("[data-row]"), panel = cells?.closest("[data-columns]");
      if (!cells) return;
      const box = cells.getBoundingClientRect(), count = Number(panel.dataset.columns);
      const column = Math.max(0, Math.min(count - 1, Math.floor((count * (event.clientX - box.left)) / box.width)));
      tell(figure.querySelector("select").selectedIndex, Number(cells.dataset.row), column);
    }
    figure.addEventListener("pointermove", (event) => held || point(event));
    figure.addEventListener("pointerdown", (event) => { held = Boolean(event.target.closest("[data-row]")); point(event); });
    figure.addEventListener("pointerleave", () => { held = false; });
    figure.querySelector("select").addEventListener("change", () => { figure.querySelector(".readout").textContent = ""; });
  }

  if (byId("connectivity-data")) {
    const { titles, values } = dataOf("connectivity-data");
    onCell(byId("connectivity-picture"), (panel, row, column) => {
      const value = values[panel][row][column];
      byId("connectivity-value").textContent = `${titles[row]} and ${titles[column]}: ${value === null ? "no value" : minus(value.toFixed(2))}`;
    });
  }

  if (!byId("membership-data")) return;
  const { titles, datasets, orders } = dataOf("membership-data"), WORDS = { h: "holds", l: "lacks", u: "is undecided for" };
  const [search, menu, figure] = ["search", "order", "picture"].map((id) => byId(`membership-${id}`));
  const linkTo = ({ name, person }) => create("a", { href: `../${encodeURIComponent(person)}.html`, textContent: name });

  onCell(figure, (panel, row, column) => {
    const dataset = datasets[orders[panel][column]], answer = row < 0 ? "" : ` ${WORDS[dataset.presence[row]]} ${titles[row]}`;
    byId("membership-value").replaceChildren(linkTo(dataset), dataset.about, answer);
  });

  function find() {
    const MOST = 12, wanted = search.value.trim().toLowerCase(), order = orders[menu.selectedIndex];
    const found = wanted ? datasets.filter(({ name }) => name.toLowerCase().includes(wanted)) : [], shown = found.slice(0, MOST);
    const rest = found.length > MOST ? `and ${found.length - MOST} more` : wanted && !found.length ? "Nobody has that in their name." : "";
    byId("membership-found").replaceChildren(...shown.map(linkTo), rest);
    for (const marks of figure.querySelectorAll(".marks")) {
      const left = (dataset) => (100 * (order.indexOf(datasets.indexOf(dataset)) + 0.5)) / order.length;
      marks.replaceChildren(...shown.map((one) => create("b", { textContent: "\u25bc", title: one.name, style: `left: ${left(one)}%` })));
    }
    memory.set(search.id, search.value);
  }
  search.value = memory.get(search.id) ?? "";
  search.addEventListener("input", find);
  menu.addEventListener("change", find);
  find();
});
