// Colours the chosen map at the chosen threshold: on brainsprite's slices, on views of the cortex, or both.
(async () => {
  const byId = (id) => document.getElementById(id);
  if (!byId("viewer")) return;
  const { grid, cortex, scale, maps } = JSON.parse(byId("viewer-data").textContent);
  const [choice, slider] = ["map", "threshold"].map((id) => byId(`viewer-${id}`));

  let map, codes;
  const valueOf = (code) => Math.sign(code) * map.peak * (code / scale.levels) ** 2;
  const text = (value) => value.toPrecision(2).replace(/.*e.*/, Math.round(value)).replace("-", "\u2212");

  async function unpacked(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  }

  // For each pixel, the column of the maps that it shows, from 1.
  async function columnsOf(part) {
    const columns = new Int32Array(await unpacked(part.columns));
    for (let pixel = 1; pixel < columns.length; pixel++) columns[pixel] += columns[pixel - 1];
    return columns;
  }

  async function pictureOf(part) {
    const picture = Object.assign(new Image(), { src: part.background });
    await picture.decode();
    return picture;
  }

  function colour(canvas, columns, palette) {
    const image = new ImageData(canvas.width, canvas.height), pixels = new Uint32Array(image.data.buffer);
    columns.forEach((column, pixel) => { if (column) pixels[pixel] = palette[codes[column - 1] + 128]; });
    canvas.getContext("2d").putImageData(image, 0, 0);
  }

  function readOut(column, place, otherwise) {
    const value = codes[column - 1] ? `\u2248 ${text(valueOf(codes[column - 1]))}` : `is 0 or within \u00b1${text(map.floor)}`;
    const where = place ? `At ${place.map(Math.round).join(", ")} mm` : "Here";
    byId("viewer-value").textContent = `${where}: ${column ? `${map.unit} ${value}` : otherwise}`;
  }

  async function slices() {
    const [X, Y, Z] = grid.shape, nbSlice = { X, Y, Z }, columns = await columnsOf(grid), overlay = byId("viewer-overlay");
    overlay.after(Object.assign(await pictureOf(grid), { id: "viewer-background", hidden: true }));
    [overlay.width, overlay.height] = [Y, X * Z];
    // brainsprite counts voxels from 1 when it applies the affine.
    const affine = [0, 1, 2].map((axis) => [...[0, 1, 2].map((other) => (axis === other) * grid.step), grid.low[axis] - grid.step]);
    const brain = brainsprite({
      canvas: "viewer-canvas", sprite: "viewer-background", nbSlice, overlay: { sprite: "viewer-overlay", nbSlice },
      affine: [...affine, [0, 0, 0, 1]], crosshair: true, colorCrosshair: "#3c68", flagCoordinates: true, sizeFont: 0.045,
      onclick: tell,
    });
    function tell() {
      const at = brain.numSlice, place = [at.X, at.Y, at.Z].map((index, axis) => grid.low[axis] + index * grid.step);
      readOut(columns[(at.X * Z + Z - 1 - at.Z) * Y + at.Y], place, cortex ? "no subcortical structure that was analysed" : "not analysed");
    }
    return {
      toPeak() {
        const at = map.at.map((mm, axis) => Math.max(0, Math.min(grid.shape[axis] - 1, Math.round((mm - grid.low[axis]) / grid.step))));
        [brain.numSlice.X, brain.numSlice.Y, brain.numSlice.Z] = at;
        if (!map.vertex) tell();
      },
      paint(palette) {
        colour(overlay, columns, palette);
        brain.init();
        brain.drawAll();
      },
    };
  }

  async function views() {
    const canvas = byId("viewer-cortex"), ring = byId("viewer-ring"), pen = canvas.getContext("2d");
    const [columns, background] = [await columnsOf(cortex), await pictureOf(cortex)];
    const positions = new Int16Array(await unpacked(cortex.positions)), { width, height } = background;
    Object.assign(canvas, { width, height });
    function tell(column, pixel) {
      ring.hidden = pixel < 0;
      Object.assign(ring.style, { left: `${(100 * (pixel % width)) / width}%`, top: `${(100 * pixel) / width / height}%` });
      readOut(column, column && [...positions.subarray(3 * column - 3, 3 * column)], "not analysed");
    }
    function point(event) {
      const [x, y] = [event.offsetX, event.offsetY].map((offset) => Math.floor((offset * width) / canvas.clientWidth));
      if (event.buttons) tell(columns[y * width + x], y * width + x);
    }
    for (const kind of ["pointerdown", "pointermove"]) canvas.addEventListener(kind, point);
    byId("viewer-canvas")?.addEventListener("pointerdown", () => { ring.hidden = true; });
    return {
      toPeak() {
        if (map.vertex) tell(map.vertex, columns.indexOf(map.vertex));
        else ring.hidden = true;
      },
      paint(palette) {
        colour(canvas, columns, palette);
        Object.assign(pen, { globalCompositeOperation: "destination-over", fillStyle: "#bbb", font: "14px sans-serif" });
        cortex.captions.forEach((row, down) => row.forEach((caption, across) => {
          pen.textAlign = across ? "right" : "left";
          pen.fillText(caption, across ? width - 8 : 8, 20 + (down * height) / 2);
        }));
        pen.drawImage(background, 0, 0);
      },
    };
  }

  const parts = await Promise.all([grid && slices(), cortex && views()].filter(Boolean));

  function colourOf(value, threshold) {
    if (!value || Math.abs(value) < threshold) return [0, 0, 0, 0];
    const position = Math.min(1.999, (2 * (Math.abs(value) - threshold)) / (map.peak - threshold || 1));
    const [from, to] = (value > 0 ? scale.warm : scale.cool).slice(Math.floor(position));
    return [...from.map((start, channel) => start + (position % 1) * (to[channel] - start)), 255];
  }

  function paint() {
    const threshold = Number(slider.value);
    const colours = Array.from({ length: 256 }, (_, index) => colourOf(valueOf(index - 128), threshold));
    for (const part of parts) part.paint(new Uint32Array(Uint8ClampedArray.from(colours.flat()).buffer));
    byId("viewer-range").textContent = `|${map.unit}| from ${text(threshold)} to ${text(map.peak)}`;
  }

  async function show(key) {
    choice.value = key;
    const own = new Int8Array(await unpacked(maps[key].codes));
    if (choice.value !== key) return;
    [map, codes] = [maps[key], own];
    Object.assign(slider, { min: map.floor, max: map.peak, value: map.start });
    for (const part of parts) part.toPeak();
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
