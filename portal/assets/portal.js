// Adds copy buttons, and reloads a subscription's page when its state changes. Every page works
// without this script.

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
