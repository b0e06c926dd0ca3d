// The results page: keep the findings up to date, and the plots that the person has chosen.

import { connectControls } from "./controls.js";
import { Figure } from "./figure.js";
import { patch } from "./patch.js";
import { address, get, watch } from "./server.js";

const AT_FIRST = 2; // plots to show until the person chooses

const [section, choices, shown] = ["plots", "choices", "figures"].map((id) => document.getElementById(id));
const figures = new Map();
let latest = { plots: [] };
let chosen = JSON.parse(sessionStorage.getItem(address("plots")));

function arrange() {
  const names = latest.plots.filter((name, i) => (chosen ? chosen.includes(name) : i < AT_FIRST));
  section.hidden = !latest.plots.length;
  for (const name of names) if (!figures.has(name)) figures.set(name, new Figure(name));
  setChildren(choices, latest.plots.map((name) => choiceOf(name, names)));
  setChildren(shown, names.map((name) => figures.get(name).element));
  return names.map((name) => figures.get(name));
}

function choiceOf(name, names) {
  const button = [...choices.children].find((own) => own.textContent === name) ?? document.createElement("button");
  button.textContent = name;
  button.ariaPressed = names.includes(name);
  button.onclick = () => {
    chosen = names.includes(name) ? names.filter((other) => other !== name) : [...names, name];
    sessionStorage.setItem(address("plots"), JSON.stringify(chosen));
    arrange();
    redraw();
  };
  return button;
}

function setChildren(parent, children) {
  const same = children.length === parent.children.length && children.every((own, i) => own === parent.children[i]);
  if (!same) parent.replaceChildren(...children);
}

// The plots have a loop of their own, so that drawing them does not hold the numbers up.
const redraw = watch(async () => {
  for (const figure of arrange()) await figure.update(latest.stamp);
});
const refresh = watch(async () => {
  const before = latest;
  patch((latest = await get("findings")).parts);
  if (String(latest.plots) !== String(before.plots)) redraw();
});

if (document.getElementById("controls")) {
  connectControls({ after: ({ start }) => (start === "check" ? location.assign(address("edit")) : refresh()) });
}
