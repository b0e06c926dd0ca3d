// The first page: keep the folder's list up to date, and make new files.

import { patch } from "./patch.js";
import { get, post, watch } from "./server.js";

watch(async () => patch((await get("contents")).parts));

for (const button of document.querySelectorAll("[data-open]")) {
  const dialog = document.getElementById(button.dataset.open);
  const form = dialog.querySelector("form");
  button.addEventListener("click", () => dialog.showModal());
  dialog.querySelector("[data-close]").addEventListener("click", () => dialog.close());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      const made = await post("new", Object.fromEntries(new FormData(form)));
      dialog.close();
      location.assign(made.address);
    } catch (error) {
      form.querySelector(".mistake").textContent = error.message;
    }
  });
}
