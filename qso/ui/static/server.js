// Requests to the server. Addresses are relative, so they carry the token that the page's own has.

const PAUSE = 1000; // ms between looks
const REST = 3; // times as long as a look took, so that watching leaves the cores to the simulations
const GONE = "The server does not answer. Runs go on without it. Start qso ui again, and open the address that it prints.";

const path = new URLSearchParams(location.search).get("path");

/** What the server said was wrong with a request. */
export class Refusal extends Error {}

/** That of a route, for this page's file or run. Objects are sent as JSON. */
export function address(route, query = {}) {
  const entries = Object.entries({ ...(path === null ? {} : { path }), ...query });
  const texts = entries.map(([key, value]) => [key, typeof value === "object" ? JSON.stringify(value) : value]);
  return `${route}?${new URLSearchParams(texts)}`;
}

export function get(route, query) {
  return request(address(route, query), { cache: "no-store" });
}

export function post(route, body) {
  const headers = { "Content-Type": "application/json" };
  return request(address(route), { method: "POST", headers, body: JSON.stringify(body) });
}

/** Calls `look` again and again while the page is in view. Returns a function that makes it look now. */
export function watch(look) {
  const notice = document.getElementById("connection");
  let wake = () => {};
  let wanted = false;
  const now = () => {
    wanted = true;
    wake();
  };
  document.addEventListener("visibilitychange", now);
  (async () => {
    let trouble = "";
    for (;;) {
      const began = performance.now();
      wanted = false;
      try {
        if (!document.hidden) await look();
        if (notice.textContent === trouble) notice.textContent = "";
      } catch (error) {
        notice.textContent = trouble = error.message;
      }
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, wanted ? 0 : Math.max(PAUSE, REST * (performance.now() - began)));
      });
    }
  })();
  return now;
}

async function request(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error(GONE);
  });
  if (response.headers.get("Content-Type") !== "application/json") {
    const failed = `The server failed with status ${response.status}. Its terminal says why.`;
    throw new Error(response.status === 403 ? await response.text() : failed);
  }
  const content = await response.json();
  if (!response.ok) throw new Refusal(content.error);
  return content;
}
