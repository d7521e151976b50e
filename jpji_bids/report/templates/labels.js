// Marking sources in the gallery, and saving the marks as a table for --labels.
document.addEventListener("DOMContentLoaded", () => {
  const gallery = byId("gallery"), marks = memory.get("marks") ?? {};
  if (!gallery) return;
  const { decomposition, overruled } = dataOf("labels-data"), fields = gallery.querySelectorAll(".mark [name]");

  // What --labels has set already is saved again, so that the table is complete by itself.
  function table() {
    const cell = (text) => (text ? `"${text.replace(/^(?=[=@+-])/, "'").replaceAll('"', '""')}"`.replace(/^"([^"]*)"$/, "$1") : "n/a");
    const rows = Object.keys({ ...overruled, ...marks }).map((source) => {
      const { label, kind } = { ...overruled[source], ...marks[source] };
      return [source, cell(label), cell(kind), `id-${decomposition}`];
    });
    return [["source", "label", "kind", "decomposition"], ...rows].map((row) => `${row.join("\t")}\n`).join("");
  }

  function tell() {
    const count = Object.keys(marks).length;
    byId("labels-count").textContent = count ? `${count} changed. This page shows the old names until you run the group level again.` : "";
    byId("labels-save").href = `data:text/tab-separated-values;charset=utf-8,${encodeURIComponent(table())}`;
    for (const mark of gallery.querySelectorAll(".mark")) mark.classList.toggle("changed", mark.dataset.source in marks);
  }

  for (const field of fields) {
    const { source } = field.closest(".mark").dataset, first = field.value;
    field.value = marks[source]?.[field.name] ?? first;
    field.oninput = field.onchange = () => {
      marks[source] = { ...marks[source], [field.name]: field.value.replace(/\s+/g, " ").trim() };
      if (field.value === first) delete marks[source][field.name];
      if (!Object.keys(marks[source]).length) delete marks[source];
      memory.set("marks", marks);
      tell();
    };
  }

  function start() {
    gallery.classList.add("marking");
    for (const fold of gallery.querySelectorAll("details")) fold.open = true;
  }
  byId("labels-start").addEventListener("click", start);
  if (Object.keys(marks).length) start();
  tell();
});
