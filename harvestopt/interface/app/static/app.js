// The browser's side of the app. The server draws the page; this file shows it, and sends back what the user does.
"use strict";

const shell = () => document.querySelector("#shell");
const send = (name, value) => Shiny.setInputValue(name, value, { priority: "event" });
function act(control, ...values) {
  control.sent = values[0];
  ask(JSON.parse(control.dataset.action), values);
}

// Actions are numbered. A page that was drawn before the last one arrived would undo it for a moment, and is skipped.
let asked = 0;
function ask(action, values = []) {
  shell().dataset.waiting = "";
  send("action", { action, values, number: ++asked });
}

// Make the children of `old` like those of `fresh`. Elements that stay keep their focus, their scroll and open details.
function update(old, fresh) {
  let place = old.firstChild;
  for (const node of [...fresh.childNodes]) {
    let match = place;
    const isAlike = () => match.nodeName === node.nodeName && match.id === node.id;
    while (match && node.id && !isAlike()) match = match.nextSibling;
    if (!match || !isAlike()) {
      old.insertBefore(node, place);
      continue;
    }
    while (place !== match) {
      place = place.nextSibling;
      place.previousSibling.remove();
    }
    updateNode(match, node);
    place = match.nextSibling;
  }
  while (place) {
    const next = place.nextSibling;
    place.remove();
    place = next;
  }
}

function updateNode(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  const value = fresh.getAttribute("value") ?? fresh.value;
  // Text that was sent gives way when the server has since got another value, as from another tab.
  if (old.sent === old.value && value !== old.defaultValue && Number(value) !== Number(old.value)) old.isEdited = false;
  const isTyped = old.isEdited && (old === document.activeElement || old.form);
  for (const { name } of [...old.attributes]) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const typed = old.value;
  update(old, fresh);
  if (old.matches("[type=radio], [type=checkbox]")) old.checked = fresh.checked;
  else if (old.matches("input, select") && old.value !== (isTyped ? typed : value)) old.value = isTyped ? typed : value;
}

class PageBinding extends Shiny.OutputBinding {
  find(scope) {
    return $(scope).find(".page-output");
  }

  renderValue(page, html) {
    const fresh = document.createElement("template");
    fresh.innerHTML = html;
    if (Number(fresh.content.firstElementChild?.dataset.answered) < asked) return;
    const step = shell()?.dataset.place;
    const slot = document.querySelector(".slot.shown");
    update(page, fresh.content);
    if (slot?.isConnected) showYear(slot.closest("figure"), slot);
    if (!shell()) return;
    document.documentElement.lang = shell().lang;
    document.title = shell().dataset.title;
    if (step && step !== shell().dataset.place) {
      scrollTo(0, 0);
      document.querySelector("h1")?.focus({ preventScroll: true });
    }
  }
}
Shiny.outputBindings.register(new PageBinding(), "harvestopt.page");

// The address holds the work and the step, so that a reload and the back button lead to the same place.
function tellPlace() {
  const [work = "", step = ""] = location.hash.slice(1).split("/");
  send("place", { work, step, language: navigator.language });
}
addEventListener("hashchange", tellPlace);
$(document).on("shiny:sessioninitialized", tellPlace);
$(document).on("shiny:disconnected", () => document.body.classList.add("stopped"));
Shiny.addCustomMessageHandler("place", ({ hash }) => history.replaceState(null, "", hash));

// A field reports when it is left. One that is live also reports after a short pause in the typing.
let pause;
document.addEventListener("input", ({ target }) => {
  target.isEdited = true;
  if (!target.matches("[data-live]")) return;
  clearTimeout(pause);
  if (target.value !== "") pause = setTimeout(() => act(target, target.value), 150);
});
document.addEventListener("focusout", ({ target }) => {
  if (!target.form) target.isEdited = false;
});
document.addEventListener("change", ({ target }) => {
  if (!target.matches("input[data-action], select[data-action]")) return;
  clearTimeout(pause);
  // A field that is emptied shows its default again, even while it has the focus.
  if (target.value === "") target.isEdited = false;
  act(target, target.type === "checkbox" ? target.checked : target.value);
});

let replaced;
document.addEventListener("click", ({ target }) => {
  const control = target.closest("button[data-action], a[data-action]");
  if (!control || (control.dataset.confirm && !confirm(control.dataset.confirm))) return;
  const [name, table] = JSON.parse(control.dataset.action);
  if (name === "open") document.querySelector("#files").click();
  else if (name === "replace") {
    replaced = table;
    send("replaced", table);
    document.querySelector("#replacement").click();
  } else act(control);
  if (name === "fit") scrollTo(0, 0);
});

// A season is sent row by row, with the cells that name each row and those that were changed.
document.addEventListener("submit", (event) => {
  event.preventDefault();
  const rows = [...event.target.querySelectorAll("[data-row]")].map((row) => {
    const changed = [...row.querySelectorAll("input")].filter((cell) => cell.value !== cell.defaultValue);
    return { ...JSON.parse(row.dataset.row), ...Object.fromEntries(changed.map((cell) => [cell.name, cell.value])) };
  });
  act(event.target, rows);
  for (const cell of event.target.elements) cell.isEdited = false;
});

// An upload that is too large is held back before Shiny sends any of it.
document.addEventListener(
  "change",
  (event) => {
    const { target } = event;
    if (target.type !== "file") return;
    const size = [...target.files].reduce((sum, file) => sum + file.size, 0);
    if (size <= Number(shell().dataset.bytes) && target.files.length <= Number(shell().dataset.files)) return;
    event.stopPropagation();
    target.value = "";
    ask(target.id === "files" ? ["open"] : ["replace", replaced]);
  },
  true,
);
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  event.preventDefault();
  if (!event.dataTransfer.files.length) return;
  const input = document.querySelector("#files");
  input.files = event.dataTransfer.files;
  input.dispatchEvent(new Event("change", { bubbles: true }));
});

// A figure shows the values of the year under the pointer, or of the one chosen with the arrow keys.
function showYear(figure, slot) {
  figure.querySelector(".slot.shown")?.classList.remove("shown");
  const tip = figure.querySelector(".tip");
  tip.textContent = slot?.dataset.tip ?? "";
  if (!slot) return;
  slot.classList.add("shown");
  const box = slot.getBoundingClientRect();
  const frame = figure.getBoundingClientRect();
  const isRight = box.left > frame.left + frame.width / 2;
  const left = isRight ? box.left - frame.left - tip.offsetWidth - 4 : box.right - frame.left + 4;
  tip.style.left = `${Math.max(0, Math.min(left, frame.width - tip.offsetWidth))}px`;
}
document.addEventListener("pointerover", ({ target }) => {
  for (const figure of document.querySelectorAll("figure")) {
    if (figure.contains(target) || !figure.contains(document.activeElement)) {
      showYear(figure, figure.contains(target) ? target.closest(".slot") : null);
    }
  }
});
document.addEventListener("keydown", (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!move || !event.target.matches("figure svg")) return;
  event.preventDefault();
  const slots = [...event.target.querySelectorAll(".slot")];
  const shown = slots.findIndex((slot) => slot.classList.contains("shown"));
  showYear(event.target.closest("figure"), slots.at(shown < 0 ? -1 : (shown + move) % slots.length));
});
document.addEventListener("focusout", ({ target }) => {
  if (target.matches("figure svg")) showYear(target.closest("figure"), null);
});
