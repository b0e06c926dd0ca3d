// One plot: the server draws it, and draws it again as it is zoomed or scaled.

import { Refusal, address, get } from "./server.js";
import { onSelection, zoomTo } from "./zoom.js";

export class Figure {
  #view = { scale: "auto", zooms: [] };
  #panels = [];
  #requests = 0;

  constructor(name) {
    this.name = name;
    this.element = document.getElementById("figure").content.firstElementChild.cloneNode(true);
    this.element.dataset.plot = this.#part("h3").textContent = name;
    const canvas = this.#part(".canvas");
    onSelection(canvas, this.#part(".selection"), (selection) => this.#zoom(selection));
    canvas.addEventListener("dblclick", () => this.#change({ zooms: [] }));
    this.#part("[data-reset]").addEventListener("click", () => this.#change({ zooms: [] }));
    this.#part("select").addEventListener("change", ({ target }) => this.#change({ scale: target.value, zooms: [] }));
  }

  /** Unless it already shows the run as of this stamp. */
  async update(stamp) {
    if (stamp !== this.stamp && (await this.#draw())) this.stamp = stamp;
  }

  #zoom(selection) {
    const zoom = zoomTo(selection, this.#panels);
    if (zoom) this.#change({ zooms: [...this.#view.zooms.filter(({ panel }) => panel !== zoom.panel), zoom] });
  }

  #change(changes) {
    this.#view = { ...this.#view, ...changes };
    this.element.ariaBusy = "true";
    this.#draw();
  }

  /** Returns whether the server answered. */
  async #draw() {
    const request = ++this.#requests;
    const query = { name: this.name, view: this.#view };
    const plot = await get("plot", query).catch((error) => ({ error, caption: error.message, panels: [] }));
    if (request === this.#requests) this.#show(plot, query);
    return !plot.error || plot.error instanceof Refusal;
  }

  #show({ title, caption, image, panels }, query) {
    const img = this.#part("img");
    this.#panels = panels;
    this.#part("h3").textContent = img.alt = title ?? this.name;
    this.#part("figcaption").textContent = caption;
    this.#part("[data-reset]").hidden = !query.view.zooms.length;
    img.hidden = !image;
    if (image) img.src = image;
    for (const link of this.element.querySelectorAll("[data-format]")) {
      if (image) link.href = address(`plot.${link.dataset.format}`, query);
      else link.removeAttribute("href");
    }
    this.element.ariaBusy = "false";
  }

  #part(selector) {
    return this.element.querySelector(selector);
  }
}
