// Colours the chosen map at the chosen threshold: on three slices, on views of the cortex, or both.
// A column is a voxel or vertex of the maps, counted from 1; 0 stands for a place that was not analysed.
(async () => {
  const { grid, cortex, scale, maps, arrays, names, decimals } = dataOf("viewer-data");
  const [choice, slider, typed, place, keep] = ["map", "threshold", "limit", "place", "keep"].map((id) => byId(`viewer-${id}`));
  const AXES = [0, 1, 2], PIXELS = 400, SHADES = 128, NEAR_MM = 10;

  // `threshold` is null until the reader sets one. `vertex` is 0 unless the crosshair is on the cortex.
  const state = { key: choice.value, mm: null, vertex: 0, threshold: null, keep: false, ...memory.get("viewer") };
  let map, values, significant;

  const text = (value) => minus(Math.abs(value) >= 1 ? value.toFixed(1) : value.toPrecision(2));
  const mmText = (mm) => mm.map((value) => minus(Number(value.toFixed(1)) + 0)).join(", ");
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1], a[2] - b[2]);
  const moved = (affine, [x, y, z]) => AXES.map((n) => affine[n][0] * x + affine[n][1] * y + affine[n][2] * z + affine[n][3]);
  const lowest = () => Math.max(state.threshold ?? map.start, map.least);

  async function unpacked(packed, Kind) {
    const letters = atob(packed), bytes = new Uint8Array(letters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
    // Read piece by piece: a Blob or a Response would wait for its turn behind the rest of a long page.
    const { writable, readable } = new DecompressionStream("deflate"), pieces = [];
    const [writer, reader] = [writable.getWriter(), readable.getReader()];
    writer.write(bytes);
    writer.close();
    for (let piece; (piece = (await reader.read()).value); ) pieces.push(piece);
    const whole = new Uint8Array(pieces.reduce((sum, piece) => sum + piece.length, 0));
    pieces.reduce((start, piece) => { whole.set(piece, start); return start + piece.length; }, 0);
    return new Kind(whole.buffer);
  }

  async function columnsOf(part) {
    const columns = await unpacked(part.columns, Int32Array);
    for (let n = 1; n < columns.length; n++) columns[n] += columns[n - 1];
    return columns;
  }

  async function valuesOf(packed) {
    const bytes = await unpacked(packed, Uint8Array), count = bytes.length / 4;
    return Float64Array.from({ length: count }, (_, n) => {
      const code = bytes[n] | (bytes[count + n] << 8) | (bytes[2 * count + n] << 16) | (bytes[3 * count + n] << 24);
      return ((code >> 1) * (code & 1 ? -1 : 1)) / 10 ** decimals;
    });
  }

  // From a value to its colour as four bytes; none below the threshold.
  function palette() {
    const low = lowest();
    const [warm, cool] = [scale.warm, scale.cool].map((stops) => {
      const bytes = Array.from({ length: SHADES }, (_, shade) => {
        const position = (2 * shade) / SHADES, [from, to] = stops.slice(Math.floor(position));
        return [...from.map((start, n) => start + (position % 1) * (to[n] - start)), 255];
      });
      return new Uint32Array(new Uint8ClampedArray(bytes.flat()).buffer);
    });
    return (value) => {
      const size = Math.abs(value), shade = Math.floor((SHADES * (size - low)) / (map.peak - low || 1));
      if (!value || (size < low && low > map.least)) return 0;
      return (value > 0 ? warm : cool)[Math.max(0, Math.min(SHADES - 1, shade))];
    };
  }

  // The map where `columnAt(x, y)` says, over the background. Returns the pen, for what goes on top.
  function paint(canvas, columnAt, colours, background) {
    const { width, height } = canvas, image = new ImageData(width, height), pixels = new Uint32Array(image.data.buffer);
    for (let y = 0; y < height; y++) for (let x = 0; x < width; x++) {
      const column = columnAt(x, y);
      if (column && (!map.corrected || significant[column - 1])) pixels[y * width + x] = colours(values[column - 1]);
    }
    const pen = canvas.getContext("2d");
    pen.putImageData(image, 0, 0);
    pen.globalCompositeOperation = "destination-over";
    pen.drawImage(background, 0, 0, width, height);
    return Object.assign(pen, { globalCompositeOperation: "source-over", fillStyle: "#bbb", strokeStyle: "#3c6" });
  }

  async function makeSlices() {
    const [columns, greys] = await Promise.all([columnsOf(grid), unpacked(grid.greys, Uint8Array)]);
    const sizes = grid.brain.map((count) => count * grid.step), mmPerPixel = Math.max(...sizes) / PIXELS;
    const [X, Y, Z] = grid.shape, voxelAt = (mm) => moved(grid.inverse, mm).map(Math.round);
    const columnOf = (i, j, k) => (i < 0 || j < 0 || k < 0 || i >= X || j >= Y || k >= Z ? 0 : columns[(i * Y + j) * Z + k]);

    function anatomy(axis, across, up) {
      const [width, height] = [grid.brain[across], grid.brain[up]], image = new ImageData(width, height), at = [];
      at[axis] = Math.max(0, Math.min(grid.brain[axis] - 1, Math.floor((state.mm[axis] - grid.low[axis]) / grid.step)));
      for (let y = 0; y < height; y++) for (let x = 0; x < width; x++) {
        [at[across], at[up]] = [x, height - 1 - y];
        const grey = greys[(at[0] * grid.brain[1] + at[1]) * grid.brain[2] + at[2]];
        image.data.set([grey, grey, grey, 255], 4 * (y * width + x));
      }
      const canvas = create("canvas", { width, height });
      canvas.getContext("2d").putImageData(image, 0, 0);
      return canvas;
    }

    const painters = AXES.map((axis) => {
      const [across, up] = AXES.filter((other) => other !== axis), canvas = byId(`viewer-${"xyz"[axis]}`);
      const [width, height] = [across, up].map((n) => Math.round(sizes[n] / mmPerPixel));
      Object.assign(canvas, { width, height }).style.flexGrow = width;
      const mmAt = (x, y) => Object.assign([...state.mm], { [across]: grid.low[across] + x * sizes[across], [up]: grid.low[up] + (1 - y) * sizes[up] });
      onDrag(canvas, (x, y) => change({ mm: centre(mmAt(x, y)), vertex: 0 }));
      return (colours) => {
        const [corner, right, below] = [[0.5, 0.5], [1.5, 0.5], [0.5, 1.5]].map(([x, y]) => moved(grid.inverse, mmAt(x / width, y / height)));
        const index = (n, x, y) => Math.round(corner[n] + x * (right[n] - corner[n]) + y * (below[n] - corner[n]));
        const pen = paint(canvas, (x, y) => columnOf(index(0, x, y), index(1, x, y), index(2, x, y)), colours, anatomy(axis, across, up));
        const [x, y] = [across, up].map((n) => (state.mm[n] - grid.low[n]) / mmPerPixel);
        if (!state.vertex) pen.stroke(new Path2D(`M${x} 0V${height}M0 ${height - y}H${width}`));
        pen.font = "20px sans-serif";
        if (axis) [["L", 6], ["R", width - 20]].forEach(([side, left]) => pen.fillText(side, left, 24));
      };
    });
    const centre = (mm) => moved(grid.affine, voxelAt(mm));
    return { centre, columnAt: (mm) => columnOf(...voxelAt(mm)), paint: (colours) => painters.forEach((painter) => painter(colours)) };
  }

  async function makeViews() {
    const canvas = byId("viewer-cortex"), background = Object.assign(new Image(), { src: cortex.background });
    const [columns, tenths] = await Promise.all([columnsOf(cortex), unpacked(cortex.positions, Int16Array), background.decode()]);
    const { width, height } = background, visible = [...new Set(columns)].filter(Boolean);
    const vertices = [...await unpacked(cortex.vertices, Uint8Array)].flatMap((is, n) => (is ? [n + 1] : []));
    const mmOf = (vertex) => AXES.map((n) => tenths[3 * vertex - 3 + n] / 10);
    function nearest(mm, among) {
      const distances = among.map((vertex) => distance(mmOf(vertex), mm)), least = distances.reduce((a, b) => Math.min(a, b), NEAR_MM);
      return among[distances.indexOf(least)] ?? 0;
    }
    Object.assign(canvas, { width, height });
    onDrag(canvas, (x, y) => {
      const vertex = columns[Math.floor(y * height) * width + Math.floor(x * width)];
      if (vertex) change({ mm: mmOf(vertex), vertex });
      else byId("viewer-value").textContent = "Here: not analysed";
    });
    return {
      mmOf,
      nearest: (mm) => nearest(mm, vertices),
      paint(colours) {
        const pen = paint(canvas, (x, y) => columns[y * width + x], colours, background);
        pen.font = "18px sans-serif";
        cortex.captions.forEach((row, down) => row.forEach((caption, across) => {
          pen.textAlign = across ? "right" : "left";
          pen.fillText(caption, across ? width - 8 : 8, 22 + (down * height) / 2);
        }));
        const ringed = state.vertex && (columns.includes(state.vertex) ? state.vertex : nearest(state.mm, visible));
        if (!ringed) return;
        const pixel = columns.indexOf(ringed), ring = new Path2D();
        ring.arc(pixel % width, pixel / width, 8, 0, 2 * Math.PI);
        Object.assign(pen, { lineWidth: 3 }).stroke(ring);
      },
    };
  }

  const [slices, views] = await Promise.all([grid && makeSlices(), cortex && makeViews()]);

  // The voxel or vertex that a place in mm stands for, with its own centre.
  function located(mm) {
    const vertex = views?.nearest(mm);
    if (vertex && (!slices?.columnAt(mm) || distance(views.mmOf(vertex), mm) < 0.2)) return { mm: views.mmOf(vertex), vertex };
    return { mm: slices?.centre(mm) ?? mm, vertex: 0 };
  }

  function valueText(column) {
    if (!column) return "not analysed";
    const value = values[column - 1], verdict = significant && (significant[column - 1] ? "significant" : "not significant");
    const words = (!value && map.blank) || `${map.unit} \u2248 ${minus(value.toFixed(decimals))}`;
    return [names?.[column - 1], words, value && map.directions?.[Number(value < 0)], verdict].filter(Boolean).join(", ");
  }

  function draw() {
    const low = lowest(), colours = palette();
    for (const part of [slices, views]) part?.paint(colours);
    Object.assign(slider, { min: map.least, max: map.peak, value: low });
    if (document.activeElement !== typed) typed.value = Number(low.toPrecision(3));
    place.value = mmText(state.mm);
    keep.checked = state.keep;
    byId("viewer-value").textContent = `At ${mmText(state.mm)} mm: ${valueText(state.vertex || slices?.columnAt(state.mm))}`;
    byId("viewer-title").textContent = map.name;
    byId("viewer-range").textContent = `|${map.unit}| from ${text(low)} to ${text(map.peak)}${map.corrected ? ", where significant" : ""}:`;
    const [positive, negative] = map.directions ?? ["positive", "negative"];
    [byId("viewer-positive").textContent, byId("viewer-negative").textContent] = [positive, negative];
    byId("viewer-negative").parentNode.hidden = map.unit === "F";
    const note = map.empty || (low > map.peak ? `Nothing is above the threshold: the largest |${map.unit}| is ${text(map.peak)}.` : "");
    byId("viewer-note").textContent = note;
    byId("viewer-legend").hidden = Boolean(note);
    memory.set("viewer", state);
  }

  // What the reader has set stays when the map changes.
  function change(changes) {
    Object.assign(state, { keep: true }, changes);
    draw();
  }

  let asked;
  async function show(key, changes = {}) {
    choice.value = asked = key;
    const next = maps[key], marks = next.significant !== null && unpacked(arrays[next.significant], Uint8Array);
    const loaded = await Promise.all([valuesOf(arrays[next.codes]), marks]);
    if (asked !== key) return;
    const before = maps[state.key];
    Object.assign(state, changes, { key });
    if (!state.keep) state.threshold = null;
    if (!state.mm || (!state.keep && next.source !== before.source)) Object.assign(state, located(next.at));
    [map, [values, significant]] = [next, loaded];
    draw();
    byId("viewer").dataset.showing = key;
  }

  // A link names its map and place in its address, so that it also works in a new tab.
  function follow(search) {
    const { map: key, at } = Object.fromEntries(new URLSearchParams(search));
    return Object.hasOwn(maps, key) && show(key, { ...located(placeIn(at ?? "") ?? maps[key].at), threshold: null, keep: Boolean(at) });
  }

  // Three numbers, or null. Papers print a minus as any kind of dash, and no other sign may be passed over.
  function placeIn(typed) {
    const plain = typed.normalize("NFKC").replace(/[\p{Pd}\u2212\u02d7\u2043\u2796\u00ad]\s*/gu, " -");
    const parts = plain.replace(/[xyz]\s*[=:]|mm|[()[\]]/gi, " ").split(/[\s,;/]+/).filter(Boolean);
    return parts.length === 3 && parts.every((part) => /^[-+]?(\d+\.?\d*|\.\d+)$/.test(part)) ? parts.map(Number) : null;
  }

  if (!(state.key in maps)) state.key = choice.value;
  await (follow(arrival) || show(state.key));
  choice.addEventListener("change", () => show(choice.value));
  slider.addEventListener("input", () => change({ threshold: slider.valueAsNumber }));
  typed.addEventListener("input", () => typed.valueAsNumber >= 0 && change({ threshold: typed.valueAsNumber }));
  typed.addEventListener("blur", draw);
  keep.addEventListener("change", () => change({ keep: keep.checked }));
  byId("viewer-peak").addEventListener("click", () => change({ ...located(map.at), keep: state.keep }));
  place.addEventListener("change", () => {
    const mm = placeIn(place.value);
    if (mm) change(located(mm));
    else byId("viewer-value").textContent = "Type three numbers in mm, such as -30, 22.5, 4";
  });
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a[href^='?map=']");
    if (!link || opensElsewhere(event)) return;
    event.preventDefault();
    follow(link.search);
    location.assign("#viewer");
  });
})();
