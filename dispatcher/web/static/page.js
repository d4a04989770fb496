// Keeps the page current in place, and says so when it cannot.
"use strict";

const EVERY_MS = 10000;
const PATIENCE_MS = 8000;
let timer;
let busy = false;

// Nodes that are still there are kept, and with them the scroll position, the focus and what is open or typed.
function morph(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  const left = [...old.childNodes];
  const kept = [...fresh.childNodes].map((child) => {
    const index = left.findIndex((node) => node.nodeName === child.nodeName && node.id === child.id);
    if (index < 0) return child;
    const [match] = left.splice(index, 1);
    morph(match, child);
    return match;
  });
  left.forEach((node) => node.remove());
  kept.forEach((node, index) => {
    // Moving an element would reset it, so text that stands in its way moves instead.
    while (node.parentNode === old && old.childNodes[index] !== node && old.childNodes[index] instanceof Text) {
      old.append(old.childNodes[index]);
    }
    if (old.childNodes[index] !== node) old.insertBefore(node, old.childNodes[index] ?? null);
  });
}

function showLost(lost) {
  const banner = document.getElementById("lost");
  banner.hidden = !lost;
  document.documentElement.classList.toggle("lost", lost);
  if (lost) document.title = banner.dataset.title;
}

async function refresh() {
  if (busy) return;
  busy = true;
  clearTimeout(timer);
  const patience = new AbortController();
  const limit = setTimeout(() => patience.abort(), PATIENCE_MS);
  try {
    const answer = await fetch(location.href, { cache: "no-store", signal: patience.signal });
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    // A proxy's error page is an answer too, but not the daemon's.
    if (!fresh.getElementById("lost")) throw new Error("not our page");
    morph(document.body, fresh.body);
    document.title = fresh.title;
    showLost(false);
  } catch {
    showLost(true);
  } finally {
    clearTimeout(limit);
    busy = false;
    timer = setTimeout(refresh, EVERY_MS);
  }
}

timer = setTimeout(refresh, EVERY_MS);
// Browsers slow the timers of hidden tabs, and stop those of a page that the Back button brings back.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
