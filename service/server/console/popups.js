// Tooltips for mouse, finger and keyboard alike, and the closing of menus.

import { $ } from "./dom.js";

const HOVER_MS = 500;
let [owner, timer] = [null, 0];

function showTip(target) {
  clearTimeout(timer);
  owner?.removeAttribute("aria-describedby");
  owner = target?.closest?.("[data-tip]");
  const tip = $("tip");
  tip.hidden = !owner;
  if (!owner) return;
  tip.textContent = owner.dataset.tip;
  owner.setAttribute("aria-describedby", "tip");
  const { left, top, bottom } = owner.getBoundingClientRect();
  tip.style.left = `${Math.max(4, Math.min(left, innerWidth - tip.offsetWidth - 8))}px`;
  tip.style.top = `${top > innerHeight / 2 ? top - tip.offsetHeight - 4 : bottom + 4}px`;
}

addEventListener("pointerover", ({ target, pointerType }) => {
  if (pointerType !== "mouse" || owner?.contains(target)) return;
  showTip(null);
  timer = setTimeout(showTip, HOVER_MS, target);
});
addEventListener("pointerdown", ({ target }) => showTip(target));

// An open menu must not stay over the alerts.
function closeMenus(except) {
  for (const menu of document.querySelectorAll(".menu[open]")) menu.open = menu.contains(except);
}

addEventListener("click", ({ target }) => closeMenus(target), true);
addEventListener("focusin", ({ target }) => {
  showTip(target);
  closeMenus(target);
});
addEventListener("keydown", (event) => {
  if (event.key !== "Escape") return;
  const menu = document.querySelector(".menu[open]");
  if (menu) event.stopPropagation();
  menu?.firstElementChild.focus();
  closeMenus(null);
  showTip(null);
}, true);
