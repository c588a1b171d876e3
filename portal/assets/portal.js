// Adds copy buttons, loads the parts of a reference when they are opened, guards against double
// clicks, and reloads a subscription's page when its state changes. Every page works without this script.

for (const block of navigator.clipboard ? document.querySelectorAll("[data-copy]") : []) {
  const button = document.createElement("button");
  button.type = "button";
  button.className = "small";
  button.textContent = "Copy";
  button.title = `Copy the ${block.dataset.copy}`;
  button.setAttribute("aria-live", "polite");
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(block.querySelector("code").textContent);
    button.textContent = "Copied";
    setTimeout(() => button.replaceChildren("Copy"), 2000);
  });
  block.append(button);
}

async function loadPart(link) {
  const response = await fetch(link.href, { redirect: "manual" }).catch(() => null);
  if (!response?.ok) return;
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  link.parentElement.replaceWith(...page.querySelector("#part").childNodes);
}

// The toggle event does not bubble, so it is caught on its way down.
document.addEventListener(
  "toggle",
  ({ target }) => {
    const link = target.open && target.querySelector(":scope > .unloaded > a");
    if (link) loadPart(link);
  },
  true,
);

// With this, Back and Reload ask for the page anew, and do not submit its form again.
if ("posted" in document.body.dataset) history.replaceState(null, "", location.href);

// A page that the browser has kept may have keys on it, or be from before signing out.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());

// A form is submitted once. The portal answers within 45 s, unless the visitor has stopped the page.
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.getAttribute("method") !== "post") return;
  if (form.ariaBusy === "true") return event.preventDefault();
  form.ariaBusy = "true";
  setTimeout(() => form.removeAttribute("aria-busy"), 45000);
  // After a decision, the page returns to the same place, and not to the top of the row.
  if (form.matches(".decide")) {
    form.action = form.action.split("#")[0];
    sessionStorage.setItem("scrollAfterDecision", scrollY);
  }
});

const scrollAfterDecision = sessionStorage.getItem("scrollAfterDecision");
sessionStorage.removeItem("scrollAfterDecision");
if (scrollAfterDecision && document.querySelector(".rows"))
  scrollTo(0, Number(scrollAfterDecision));

// Polls the page of a waiting subscription, and reloads it when the state changes.
async function reloadOnChange({ follow: address, state }) {
  for (let pause = 1000; ; pause = Math.min(pause * 1.5, 30000)) {
    await new Promise((resolve) => setTimeout(resolve, pause));
    const response = await fetch(address, { redirect: "manual" }).catch(() => null);
    if (response && response.status < 500) {
      if (!response.ok) return;
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      if (page.querySelector("[data-state]")?.dataset.state !== state) {
        return location.replace(address);
      }
    }
  }
}

const waiting = document.querySelector("[data-follow]");
if (waiting) reloadOnChange(waiting.dataset);
