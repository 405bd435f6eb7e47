// The episode. Slots count from 1, and users and servers count from 0, as in the task log.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const WORLD = DATA.world;
const [N_SLOTS, N_USERS, N_SERVERS] = WORLD.shown;
const MODELS = WORLD.models ?? []; // A folder of an earlier version has no names.
const REJECTED = 0;
const DEVICE = 1;
const FIRST_SERVER = 2;

// A table of numbers, as one object for each row. An empty cell is null.
function parseTable(text) {
  const [names, ...rows] = text.trimEnd().split("\n").map((line) => line.split(","));
  const number = (cell) => (cell === "" ? null : Number(cell.replace("inf", "Infinity")));
  return rows.map((row) => Object.fromEntries(row.map((cell, k) => [names[k], number(cell)])));
}

const TASKS = parseTable(WORLD.tasks);
const ROW_AT = new Map(TASKS.map((task, row) => [task.slot * N_USERS + task.user, row]));

// The row of a user's task in TASKS and in a policy's decisions. It is undefined for an idle user.
function rowOf(slot, user) {
  return ROW_AT.get(slot * N_USERS + user);
}

const POLICIES = DATA.policies.map((policy) => {
  let total = 0;
  return {
    ...policy,
    decisions: parseTable(policy.tasks),
    returnAfter: [0, ...policy.rewards.map((reward) => (total += reward))],
  };
});

function grantedPlace(decision) {
  return decision.repaired ? REJECTED : decision.asked_place;
}

function isDuring([start, stop], slot) {
  return start <= slot && slot < stop;
}

function isDown(server, slot) {
  return server === WORLD.outage_server && isDuring(WORLD.outage, slot);
}

// The stress and the outage, as far as they fall in the slots that are shown.
const PERIODS = ["stress", "outage"]
  .map((name) => ({ name, start: WORLD[name][0], stop: Math.min(WORLD[name][1], N_SLOTS + 1) }))
  .filter((period) => period.start < period.stop);
