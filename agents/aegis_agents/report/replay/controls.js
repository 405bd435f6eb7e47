// The view that is shown, and the controls that change it.
"use strict";

const SLOTS_PER_SECOND = 6;
const ARROWS = {
  ArrowLeft: { slots: -1, rows: 0 },
  ArrowRight: { slots: 1, rows: 0 },
  ArrowUp: { slots: 0, rows: -1 },
  ArrowDown: { slots: 0, rows: 1 },
};

const header = document.querySelector("header");
const sides = [...document.querySelectorAll(".side")];
const slider = document.getElementById("slot");
const playButton = document.getElementById("play");
const curve = document.getElementById("curve");
const userTable = document.getElementById("users");
const addressWarning = document.getElementById("address-warning");

let view = null;
let timer = null;

function showSide(side, policy) {
  const { slot } = view;
  const returnSoFar = policy.returnAfter[slot].toFixed(1);
  side.querySelector("select").selectedIndex = POLICIES.indexOf(policy);
  side.querySelector(".return").textContent = `Return so far: ${returnSoFar}`;
  showTask(side.querySelector(".task"), policy, view);
  showServers(side.querySelector(".servers"), policy, slot);
  if (MODELS.length > 0) showModels(side.querySelector(".models"), policy, slot);
  drawGrid(side.querySelector(".grid"), policy, view);
  if (WORLD.map) drawMap(side.querySelector(".map"), policy, view);
}

// Show all that depends on the selected task. Every control gets its value from the view.
function showSelection() {
  const { slot } = view;
  const [left, right] = view.pair;
  const periods = PERIODS.filter(({ start, stop }) => isDuring([start, stop], slot));
  const clock = [`Slot ${slot} of ${N_SLOTS}`, ...periods.map((period) => period.name)];
  const gap = signed((left.returnAfter[slot] - right.returnAfter[slot]).toFixed(1));
  const gapTitle = `${left.name} minus ${right.name}: ${gap} so far`;
  slider.value = slot;
  document.getElementById("clock").textContent = clock.join(", ");
  document.getElementById("gap-title").textContent = gapTitle;
  sides.forEach((side, number) => showSide(side, view.pair[number]));
  drawCurve(curve, view.pair, slot);
  markSelectedUser(userTable, sortedUsers(view).indexOf(view.user));
}

function change(changes) {
  view = { ...view, ...changes };
  if (changes.pair || changes.column) showUsers(userTable, view);
  showSelection();
}

// After a small step, the view takes the place of the last one in the browser's history.
// Browsers limit how often that may happen, so it waits until a key is let go or the play stops.
function keepAddress() {
  history.replaceState(null, "", addressOf(view));
  addressWarning.hidden = true;
}

// A change that Back undoes.
function goTo(changes) {
  pause();
  const before = addressOf(view);
  change(changes);
  if (addressOf(view) !== before) history.pushState(null, "", addressOf(view));
  addressWarning.hidden = true;
}

function followAddress() {
  const { view: wanted, unknown } = viewAt(location.hash);
  stopTimer();
  change(wanted);
  addressWarning.hidden = unknown.length === 0;
  addressWarning.textContent =
    `The address asks for ${unknown.join(" and ")}, which this replay does not have. ` +
    "The page shows its own choice instead.";
}

function within(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

// The task in a cell of the grids, or in the nearest cell if that one lies outside.
function taskAt({ slot, row }) {
  return { slot: within(slot, 1, N_SLOTS), user: sortedUsers(view)[within(row, 0, N_USERS - 1)] };
}

function stopTimer() {
  clearInterval(timer);
  timer = null;
  playButton.textContent = "Play";
}

function pause() {
  if (timer === null) return;
  stopTimer();
  keepAddress();
}

function play() {
  if (view.slot === N_SLOTS) change({ slot: 1 });
  playButton.textContent = "Pause";
  timer = setInterval(() => {
    change({ slot: Math.min(view.slot + 1, N_SLOTS) });
    if (view.slot === N_SLOTS) pause();
  }, 1000 / SLOTS_PER_SECOND);
}

function playOrPause() {
  if (timer === null) play();
  else pause();
}

// A control that has the focus keeps the keys that it uses itself.
function onKeyDown(event) {
  const { key, target } = event;
  if (event.altKey || event.ctrlKey || event.metaKey || target.matches("select")) return;
  if (key === " " && !target.matches("button")) {
    event.preventDefault();
    playOrPause();
  } else if (key in ARROWS && target !== slider) {
    const { slots, rows } = ARROWS[key];
    if (rows !== 0 && !target.matches(".grid")) return;
    event.preventDefault();
    const row = sortedUsers(view).indexOf(view.user);
    change(taskAt({ slot: view.slot + slots, row: row + rows }));
  }
}

function onKeyUp(event) {
  const hasMoved = addressOf(view) !== addressOf(viewAt(location.hash).view);
  if (event.key in ARROWS && hasMoved) keepAddress();
}

// A second click on the same heading reverses the order.
function onSort(column) {
  const reversed = DIRECTIONS.find((direction) => direction !== view.direction);
  goTo({ column, direction: column === view.column ? reversed : column.direction });
}

function onRunClick(event) {
  if (!event.target.matches("tbody button")) return;
  const { slot, user, side } = event.target.dataset;
  goTo({ slot: Number(slot), user: Number(user) });
  sides[side].querySelector(".grid").focus({ preventScroll: true });
  sides[side].scrollIntoView();
}

function onResize() {
  for (const panel of document.querySelectorAll(".task")) panel.style.minHeight = "";
  showSelection();
}

function keepClearOfHeader() {
  const height = getComputedStyle(header).position === "sticky" ? header.offsetHeight : 0;
  document.documentElement.style.setProperty("--header-height", `${height}px`);
}

// A period's row below the slider. Its name stays inside the row, however short the period is.
function periodRow({ name, colour, start, stop }) {
  const from = (100 * (start - 1)) / N_SLOTS;
  const to = (100 * (stop - 1)) / N_SLOTS;
  const middle = (from + to) / 2;
  const label = element("span", name);
  label.style.left = `${middle}%`;
  label.style.translate = `-${middle}%`;
  const row = element("div", label);
  row.style.background = `linear-gradient(90deg, white ${from}%, ${colour} 0 ${to}%, white 0)`;
  return row;
}

function connectSide(side, number) {
  const menu = side.querySelector("select");
  const grid = side.querySelector(".grid");
  const map = side.querySelector(".map");
  menu.append(...POLICIES.map((policy) => element("option", policy.name)));
  menu.addEventListener("change", () => {
    const pair = [...view.pair];
    pair[number] = POLICIES[menu.selectedIndex];
    goTo({ pair });
  });
  grid.addEventListener("click", (event) => goTo(taskAt(cellAt(grid, event))));
  map?.addEventListener("click", (event) => {
    goTo({ user: nearestUser(map, event, view.slot) ?? view.user });
  });
}

sides.forEach(connectSide);
buildUserTable(userTable, onSort);
document.getElementById("periods").append(...PERIODS.map(periodRow));
slider.addEventListener("input", () => change({ slot: slider.valueAsNumber }));
slider.addEventListener("change", keepAddress);
curve.addEventListener("click", (event) => {
  goTo({ slot: within(curveFrame(curve).slotAt(event.offsetX), 1, N_SLOTS) });
});
playButton.addEventListener("click", playOrPause);
userTable.addEventListener("click", onRunClick);
document.getElementById("report").addEventListener("click", pause);
document.addEventListener("keydown", onKeyDown);
document.addEventListener("keyup", onKeyUp);
window.addEventListener("resize", onResize);
window.addEventListener("resize", keepClearOfHeader);
window.addEventListener("hashchange", followAddress);
// After Back, a browser may put its own values into the menus before this event.
window.addEventListener("pageshow", followAddress);
new ResizeObserver(keepClearOfHeader).observe(header);
followAddress();
