// The set-up page: turn what happens in the form into edits of a draft, and show what comes of them.

import { connectControls } from "./controls.js";
import { Draft } from "./draft.js";
import { patch } from "./patch.js";
import { address } from "./server.js";

const TYPING = 250; // ms without a key after which a field is taken up
const OUTDATED = "The file has changed elsewhere. Save adds your edits to it, unless they are to the same keys.";
const MERGED = "Saved, together with what had changed elsewhere.";

const [form, text, summary, news, save, discard] = ["form", "text", "summary", "news", "save", "discard"].map((id) =>
  document.getElementById(id),
);
const draft = new Draft();
const typed = new Set(); // controls whose values the draft has yet to take
const refused = new Map(); // and those whose values it would not take, with the reason
let timer;
let isRearranging = false;
let state = { changed: false, mistakes: 0 };

/** The control in use keeps what was typed, until the draft begins from another text. */
function show(shown) {
  const inUse = shown.base === state.base ? document.activeElement : null;
  const isHeld = (control) => typed.has(control) || refused.has(control) || control === inUse;
  state = shown;
  patch(shown.parts, (control) => control.dataset.action !== "add" && isHeld(control));
  if (!isHeld(text) && text.value !== shown.text) text.value = shown.text;
  for (const control of refused.keys()) if (!control.isConnected) refused.delete(control);
  refused.forEach(showRefusal);
  const count = `${shown.mistakes} mistake${shown.mistakes === 1 ? "" : "s"}`;
  summary.textContent = [shown.changed ? "Not saved" : "Saved", shown.mistakes && count].filter(Boolean).join(", ");
  summary.classList.toggle("doubt", shown.mistakes > 0);
  news.textContent = shown.merged ? MERGED : shown.outdated ? OUTDATED : "";
  save.disabled = discard.disabled = !(shown.changed || typed.size || refused.size);
}

function showRefusal(reason, control) {
  control.ariaInvalid = "true";
  (control.closest("tbody, .pair, .field")?.querySelector(".mistake") ?? news).textContent = reason;
}

function tell(error) {
  news.textContent = error.message;
}

/** The control is read when its turn comes, since a renaming before it may have changed its path. */
function take(control, chosen) {
  return draft.inTurn(async () => {
    const { action, path = "[]", widget = "value" } = control.dataset;
    const edit = { action, path: JSON.parse(path), widget, text: chosen ?? control.value };
    try {
      const shown = await draft.add(edit);
      refused.delete(control);
      if (control.value === edit.text) typed.delete(control);
      if (action === "remove") refused.clear();
      show(shown);
      if (control.matches("button.link")) nameIt(edit.path);
    } catch (error) {
      typed.delete(control);
      if (control.matches("input, textarea")) refused.set(control, error.message);
      showRefusal(error.message, control);
    }
  });
}

function nameIt(path) {
  const isNew = (input) => JSON.stringify(JSON.parse(input.dataset.path)) === JSON.stringify(path);
  const input = [...form.querySelectorAll("input.name")].find(isNew);
  input?.focus();
  input?.select();
}

/** A name is taken up only once it is complete. */
function takeTyped({ names }) {
  clearTimeout(timer);
  for (const control of typed) if (names || control.dataset.action !== "rename") take(control);
}

function saveAll() {
  takeTyped({ names: true });
  return draft.inTurn(async () => {
    if (refused.size) throw new Error(`Nothing was saved: ${[...refused.values()][0]}`);
    show(await draft.save());
  });
}

for (const area of [form, text]) {
  area.addEventListener("input", ({ target }) => {
    if (target.dataset.action === "add") return void take(target, target.value);
    typed.add(target);
    save.disabled = discard.disabled = false;
    clearTimeout(timer);
    timer = setTimeout(takeTyped, TYPING, { names: false });
  });
  area.addEventListener("change", () => takeTyped({ names: true }));
}
form.addEventListener("click", async ({ target }) => {
  if (!target.matches("button") || isRearranging) return; // once rows have moved, it would be another row's button
  isRearranging = true;
  await take(target);
  isRearranging = false;
});
save.addEventListener("click", () => saveAll().catch(tell));
discard.addEventListener("click", () => {
  typed.clear();
  refused.clear();
  document.activeElement.blur();
  draft.inTurn(async () => show(await draft.discard())).catch(tell);
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  saveAll().catch(tell);
});
window.addEventListener("beforeunload", (event) => {
  if (state.changed || typed.size || refused.size) event.preventDefault();
});

connectControls({
  before: async () => {
    await saveAll();
    if (state.can_start) return;
    form.querySelector(".mistake:not(:empty)").scrollIntoView({ block: "nearest", behavior: "smooth" });
    throw new Error("It is saved, but not started: mend the mistakes that are marked in red.");
  },
  after: ({ start }) => start === "run" && location.assign(address("run")),
  changed: () => draft.inTurn(async () => show(await draft.refresh())).catch(tell),
});
