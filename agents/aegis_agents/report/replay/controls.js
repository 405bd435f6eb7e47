// The selected slot, user and policies, and the controls that change them.
"use strict";

const SLOTS_PER_SECOND = 6;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const sides = [...document.querySelectorAll(".side")];
const [slider, playButton, curve] = ["slot", "play", "curve"].map((id) => document.getElementById(id));
const selected = { slot: 1, user: TASKS[0]?.user ?? 0 };
let timer = null;

function show() {
  const { slot } = selected;
  const pair = sides.map((side) => POLICIES[side.querySelector("select").selectedIndex]);
  const now = PERIODS.filter(({ name }) => isDuring(WORLD[name], slot)).map(({ name }) => name);
  slider.value = slot;
  document.getElementById("clock").textContent = [`Slot ${slot} of ${N_SLOTS}`, ...now].join(", ");
  sides.forEach((side, k) => {
    side.querySelector(".return").textContent = `Return so far: ${pair[k].returnAfter[slot].toFixed(1)}`;
    drawGrid(side.querySelector(".grid"), pair[k], selected);
    if (WORLD.map) drawMap(side.querySelector(".map"), pair[k], selected);
    showServers(side.querySelector(".servers"), pair[k], slot);
    if (MODELS.length) showModels(side.querySelector(".models"), pair[k], slot);
  });
  const gap = signed(pair[0].returnAfter[slot] - pair[1].returnAfter[slot], 1);
  document.getElementById("gap-title").textContent = `${pair[0].name} minus ${pair[1].name}: ${gap} so far`;
  drawCurve(curve, pair, slot);
  showTask(pair, selected);
}

function select({ slot, user = selected.user }) {
  selected.slot = Math.min(Math.max(slot, 1), N_SLOTS);
  selected.user = Math.min(Math.max(user, 0), N_USERS - 1);
  show();
}

function pause() {
  clearInterval(timer);
  timer = null;
  playButton.textContent = "Play";
}

function playOrPause() {
  if (timer !== null) return pause();
  if (selected.slot === N_SLOTS) select({ slot: 1 });
  playButton.textContent = "Pause";
  timer = setInterval(() => {
    select({ slot: selected.slot + 1 });
    if (selected.slot === N_SLOTS) pause();
  }, 1000 / SLOTS_PER_SECOND);
}

// A control that has the focus keeps the keys that it uses itself.
function onKey(event) {
  if (event.altKey || event.ctrlKey || event.metaKey || event.target.matches("select")) return;
  if (event.key === " " && event.target !== playButton) {
    playOrPause();
  } else if (event.key in ARROWS && event.target !== slider) {
    const [slots, users] = ARROWS[event.key];
    if (users && !event.target.matches(".grid")) return;
    select({ slot: selected.slot + slots, user: selected.user + users });
  } else {
    return;
  }
  event.preventDefault();
}

sides.forEach((side, k) => {
  const [menu, grid] = [side.querySelector("select"), side.querySelector(".grid")];
  menu.append(...POLICIES.map((policy) => element("option", policy.name)));
  menu.selectedIndex = DATA.pair[k];
  menu.addEventListener("change", show);
  grid.addEventListener("click", (event) => {
    pause();
    select(cellAt(grid, event));
  });
});
for (const { name, start, stop } of PERIODS) {
  const band = element("div", name);
  band.className = name;
  band.style.marginLeft = `${(100 * (start - 1)) / N_SLOTS}%`;
  band.style.width = `${(100 * (stop - start)) / N_SLOTS}%`;
  document.getElementById("periods").append(band);
}
const legend = DATA.outcomes.map(({ name, colour }) => element("li", swatch(colour), name));
document.getElementById("legend").append(...legend);
slider.addEventListener("input", () => select({ slot: slider.valueAsNumber }));
curve.addEventListener("click", (event) => select({ slot: curveFrame(curve).slotAt(event.offsetX) }));
playButton.addEventListener("click", playOrPause);
document.addEventListener("keydown", onKey);
window.addEventListener("resize", show);
show();
