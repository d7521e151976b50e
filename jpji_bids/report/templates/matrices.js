// What a cell of a matrix says, and the search for a person.
document.addEventListener("DOMContentLoaded", () => {
  // Calls `tell` with the row's cells and the column under a mouse or a finger. A click holds them until the next.
  function onCell(figure, tell) {
    let held = false;
    function point(event) {
      const cells = event.target.closest(".cells");
      if (!cells) return;
      const box = cells.getBoundingClientRect(), count = Number(cells.closest("[data-columns]").dataset.columns);
      tell(cells, Math.max(0, Math.min(count - 1, Math.floor((count * (event.clientX - box.left)) / box.width))));
    }
    figure.addEventListener("pointermove", (event) => held || point(event));
    figure.addEventListener("pointerdown", (event) => { held = Boolean(event.target.closest(".cells")); point(event); });
    figure.addEventListener("pointerleave", () => { held = false; });
    figure.querySelector("select")?.addEventListener("change", () => { figure.querySelector(".readout").textContent = ""; });
  }

  for (const figure of document.querySelectorAll("figure.numbers")) {
    onCell(figure, (cells, column) => {
      const names = [cells.previousElementSibling, cells.closest(".rows").querySelectorAll(".name")[column]];
      const value = cells.dataset.values.split(" ")[column];
      figure.querySelector(".readout").textContent = `${names.map((name) => name.textContent).join(" and ")}: ${value === "n/a" ? "no value" : value}`;
    });
  }

  if (!byId("membership-data")) return;
  const { titles, datasets, orders } = dataOf("membership-data"), WORDS = { h: "holds", l: "lacks", u: "is undecided for" };
  const [search, menu, figure] = ["search", "order", "picture"].map((id) => byId(`membership-${id}`));
  const linkTo = ({ name, person }) => create("a", { href: `../${encodeURIComponent(person)}.html`, textContent: name });

  onCell(figure, (cells, column) => {
    const row = [...cells.closest(".rows").querySelectorAll(".cells:not(.strip)")].indexOf(cells);
    const dataset = datasets[orders[menu.selectedIndex][column]], answer = row < 0 ? "" : ` ${WORDS[dataset.presence[row]]} ${titles[row]}`;
    byId("membership-value").replaceChildren(linkTo(dataset), dataset.about, answer);
  });

  // What is held is mostly everything else, so among many people it is only counted.
  function answersOf(dataset, isBrief) {
    const parts = ["l", "u", "h"].map((initial) => {
      const sources = titles.filter((_, row) => dataset.presence[row] === initial);
      const listing = initial === "h" && isBrief ? `${sources.length} of ${titles.length}` : sources.join("; ");
      return sources.length ? ` ${WORDS[initial].replace(/./, (letter) => letter.toUpperCase())} ${listing}.` : "";
    });
    const line = create("p");
    line.append(linkTo(dataset), `${dataset.about}.`, ...parts);
    return line;
  }

  function find() {
    const MOST = 12, wanted = search.value.trim().toLowerCase(), order = orders[menu.selectedIndex];
    const found = wanted ? datasets.filter(({ name }) => name.toLowerCase().includes(wanted)) : [], shown = found.slice(0, MOST);
    const rest = found.length > MOST ? `and ${found.length - MOST} more` : wanted && !found.length ? "Nobody has that in their name." : "";
    byId("membership-found").replaceChildren(...shown.map((dataset) => answersOf(dataset, shown.length > 3)), rest);
    for (const marks of figure.querySelectorAll(".marks")) {
      const left = (dataset) => (100 * (order.indexOf(datasets.indexOf(dataset)) + 0.5)) / order.length;
      marks.replaceChildren(...shown.map((dataset) => create("b", { textContent: "\u25bc", title: dataset.name, style: `left: ${left(dataset)}%` })));
    }
    memory.set(search.id, search.value);
  }
  search.value = memory.get(search.id) ?? "";
  search.addEventListener("input", find);
  menu.addEventListener("change", find);
  find();
});
