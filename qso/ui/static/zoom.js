// Dragging a rectangle over a plot, and the part of a panel that it stands for.
// A box is [left, bottom, right, top], in shares of the picture from its lower left corner, as in matplotlib.

const LEAST = 8; // pixels: a shorter drag leaves that axis as it is

/** `selected` gets the box, and for each axis whether the pointer moved along it. */
export function onSelection(canvas, marker, selected) {
  let from = null;
  const at = ({ clientX, clientY }) => {
    const { left, bottom, width, height } = canvas.getBoundingClientRect();
    return [(clientX - left) / width, (bottom - clientY) / height].map((share) => clamp(share, 0, 1));
  };
  const boxTo = ([x, y]) => [Math.min(from[0], x), Math.min(from[1], y), Math.max(from[0], x), Math.max(from[1], y)];
  const end = () => {
    from = null;
    marker.hidden = true;
  };

  canvas.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    from = at(event);
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!from) return;
    const [left, bottom, right, top] = boxTo(at(event));
    marker.style.inset = [1 - top, 1 - right, bottom, left].map((share) => `${100 * share}%`).join(" ");
    marker.hidden = false;
  });
  canvas.addEventListener("pointerup", (event) => {
    if (!from) return;
    const box = boxTo(at(event));
    const moved = [canvas.clientWidth, canvas.clientHeight].map((size, i) => size * (box[i + 2] - box[i]) >= LEAST);
    end();
    if (moved.includes(true)) selected({ box, moved });
  });
  canvas.addEventListener("pointercancel", end);
}

/** For the panel under the middle of the selection, if there is one: its number, and its new ends. */
export function zoomTo({ box, moved }, panels) {
  const middle = [0, 1].map((i) => (box[i] + box[i + 2]) / 2);
  const panel = panels.findIndex((own) => middle.every((share, i) => own.box[i] <= share && share <= own.box[i + 2]));
  if (panel < 0) return null;
  const [x, y] = [panels[panel].x, panels[panel].y].map((ruler, i) => {
    const [low, high] = [panels[panel].box[i], panels[panel].box[i + 2]];
    const value = (share) => readOff(ruler, clamp((share - low) / (high - low), 0, 1));
    return moved[i] ? [value(box[i]), value(box[i + 2])] : [ruler[0], ruler.at(-1)];
  });
  return { panel, x, y };
}

/** A ruler has an axis's values at equal distances. */
function readOff(ruler, share) {
  const position = share * (ruler.length - 1);
  const i = Math.min(Math.floor(position), ruler.length - 2);
  return ruler[i] + (position - i) * (ruler[i + 1] - ruler[i]);
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
