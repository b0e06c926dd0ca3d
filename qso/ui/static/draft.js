// A file as it is being edited: the text that it began with, and the edits since. The server makes them.

import { post } from "./server.js";

export class Draft {
  #base = "";
  #edits = [];
  #last = Promise.resolve();

  /** Runs tasks one after another, so that each sees the form as the one before has left it. */
  inTurn(task) {
    const result = this.#last.then(task);
    this.#last = result.catch(() => {});
    return result;
  }

  /** An edit that the server refuses is not kept. */
  add(edit) {
    return this.#send("draft", [...this.#without(edit), edit]);
  }

  refresh() {
    return this.#send("draft", this.#edits);
  }

  discard() {
    return this.#send("draft", []);
  }

  save() {
    return this.#send("save", this.#edits);
  }

  /** Typing on in a field replaces its last edit, so that clearing it on the way moves no key or comment. */
  #without(edit) {
    const last = this.#edits.at(-1);
    const replaces = ["set", "text"].includes(edit.action) && last?.action === edit.action;
    return replaces && JSON.stringify(last.path) === JSON.stringify(edit.path) ? this.#edits.slice(0, -1) : this.#edits;
  }

  async #send(route, edits) {
    const shown = await post(route, { base: this.#base, edits });
    this.#base = shown.base;
    this.#edits = shown.changed ? edits : [];
    return shown;
  }
}
