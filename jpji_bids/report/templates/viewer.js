// Colours the chosen map at the chosen threshold, and hands it to brainsprite as its overlay.
(async () => {
  const byId = (id) => document.getElementById(id);
  if (!byId("viewer")) return;
  const { grid, maps } = JSON.parse(byId("viewer-data").textContent);
  const [choice, slider, overlay, background] = ["map", "threshold", "overlay", "background"].map((id) => byId(`viewer-${id}`));
  const [X, Y, Z] = grid.shape;

  async function unpacked(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  }

  // For each pixel of the sprite, the column of the maps that it shows, from 1.
  const columns = new Int32Array(await unpacked(grid.columns));
  for (let pixel = 1; pixel < columns.length; pixel++) columns[pixel] += columns[pixel - 1];
  await background.decode();
  [overlay.width, overlay.height] = [Y, X * Z];

  let map, codes;
  const valueOf = (code) => Math.sign(code) * map.peak * (code / grid.levels) ** 2;
  const text = (value) => value.toPrecision(2).replace(/.*e.*/, Math.round(value)).replace("-", "\u2212");
  // brainsprite counts voxels from 1 when it applies the affine.
  const affine = [0, 1, 2].map((axis) => [...[0, 1, 2].map((other) => (axis === other) * grid.step), grid.low[axis] - grid.step]);
  const nbSlice = { X, Y, Z };
  const brain = brainsprite({
    canvas: "viewer-canvas", sprite: "viewer-background", nbSlice, overlay: { sprite: "viewer-overlay", nbSlice },
    affine: [...affine, [0, 0, 0, 1]], crosshair: true, colorCrosshair: "#3c68", flagCoordinates: true, sizeFont: 0.045,
    onclick: readOut,
  });

  function readOut() {
    const at = brain.numSlice, column = columns[(at.X * Z + Z - 1 - at.Z) * Y + at.Y];
    const place = [at.X, at.Y, at.Z].map((index, axis) => Math.round(grid.low[axis] + index * grid.step)).join(", ");
    const value = codes[column - 1] ? `\u2248 ${text(valueOf(codes[column - 1]))}` : `is 0 or within \u00b1${text(map.floor)}`;
    byId("viewer-value").textContent = `At ${place} mm: ${column ? `${map.unit} ${value}` : "not analysed"}`;
  }

  function colourOf(value, threshold) {
    if (!value || Math.abs(value) < threshold) return [0, 0, 0, 0];
    const scale = value > 0 ? grid.warm : grid.cool;
    const position = Math.min(1.999, (2 * (Math.abs(value) - threshold)) / (map.peak - threshold || 1));
    const [from, to] = scale.slice(Math.floor(position));
    return [...from.map((start, channel) => start + (position % 1) * (to[channel] - start)), 255];
  }

  function paint() {
    const threshold = Number(slider.value), image = new ImageData(overlay.width, overlay.height);
    const colours = Array.from({ length: 256 }, (_, index) => colourOf(valueOf(index - 128), threshold));
    const palette = new Uint32Array(Uint8ClampedArray.from(colours.flat()).buffer), pixels = new Uint32Array(image.data.buffer);
    columns.forEach((column, pixel) => { if (column) pixels[pixel] = palette[codes[column - 1] + 128]; });
    overlay.getContext("2d").putImageData(image, 0, 0);
    byId("viewer-range").textContent = `|${map.unit}| from ${text(threshold)} to ${text(map.peak)}`;
    brain.init();
    brain.drawAll();
    readOut();
  }

  async function show(key) {
    choice.value = key;
    const own = new Int8Array(await unpacked(maps[key].codes));
    if (choice.value !== key) return;
    [map, codes] = [maps[key], own];
    Object.assign(slider, { min: map.floor, max: map.peak, value: map.start });
    [brain.numSlice.X, brain.numSlice.Y, brain.numSlice.Z] = map.at;
    paint();
    byId("viewer").dataset.showing = key;
  }

  choice.addEventListener("change", () => show(choice.value));
  slider.addEventListener("input", paint);
  for (const link of document.querySelectorAll("[data-map]")) link.addEventListener("click", () => show(link.dataset.map));
  await show(choice.value);
})();

// A menu shows the one of its panels that is chosen.
for (const menu of document.querySelectorAll("select[data-panels]")) {
  const choose = () => document.querySelectorAll(`.${menu.dataset.panels}`).forEach((panel, index) => { panel.hidden = index !== menu.selectedIndex; });
  menu.addEventListener("change", choose);
  choose();
}

// A link to something that is folded away unfolds it.
document.addEventListener("click", ({ target }) => {
  const link = target.closest("a[href^='#']");
  const fold = link && document.getElementById(link.hash.slice(1))?.closest("details");
  if (fold) fold.open = true;
});
