// The buttons that check, run and stop, and the command that they stand for.

import { patch } from "./patch.js";
import { get, post, watch } from "./server.js";

/**
 * `before` is awaited before a command starts, and may throw to prevent it. `after` gets the kind of job
 * that was started or stopped. `changed` is called when the file, or what a command found in it, is new.
 */
export function connectControls({ before = () => {}, after = () => {}, changed = () => {} }) {
  const form = document.getElementById("controls");
  const refusal = document.getElementById("refusal");
  let stamp;

  const options = () => {
    const { workers, ray, same_simulator } = form.elements;
    return { workers: workers.value, ray: ray.value, same_simulator: same_simulator?.checked ?? false };
  };
  const refresh = watch(async () => {
    const shown = await get("controls", { options: options() });
    patch(shown.parts);
    if (shown.stamp !== stamp) changed();
    stamp = shown.stamp;
  });

  form.addEventListener("input", refresh);
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("click", async ({ target }) => {
    const { start, stop, fresh } = target.dataset;
    if (!start && !stop) return;
    refusal.textContent = "";
    target.disabled = true;
    try {
      if (start) await before();
      const order = { job: start ?? stop, options: { ...options(), fresh: fresh !== undefined } };
      await post(start ? "start" : "stop", order);
      after({ start, stop });
    } catch (error) {
      refusal.textContent = error.message;
    }
    refresh();
  });
}
