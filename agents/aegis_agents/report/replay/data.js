// The episode. Slots count from 1, and users and servers count from 0, as in the task log.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const WORLD = DATA.world;
const [N_SLOTS, N_USERS] = WORLD.shown;
const USERS = [...Array(N_USERS).keys()];
const MODELS = WORLD.models ?? []; // A folder of an earlier version has no names.

// The places.
const REJECTED = 0;
const DEVICE = 1;
const FIRST_SERVER = 2;

// The first two of DATA.outcomes.
const ON_TIME = 0;
const OUT_OF_REACH = 1;

// An empty cell is null.
function parseCell(text) {
  return text === "" ? null : Number(text.replace("inf", "Infinity"));
}

// A table of numbers, as one object for each row.
function parseTable(text) {
  const [header, ...lines] = text.trimEnd().split("\n");
  const names = header.split(",");
  return lines.map((line) => {
    const cells = line.split(",");
    return Object.fromEntries(names.map((name, column) => [name, parseCell(cells[column])]));
  });
}

const TASKS = parseTable(WORLD.tasks);
const ROW_AT = new Map(TASKS.map((task, row) => [task.slot * N_USERS + task.user, row]));

// The row of a user's task in TASKS and in a policy's decisions. It is undefined for an idle user.
function rowOf(slot, user) {
  return ROW_AT.get(slot * N_USERS + user);
}

// A failed task's decision gets the options `nearest`, `fastest_that_fits` and `refused`, as far
// as it has them. A folder before version 10 has none.
function parseDecisions(policy) {
  const decisions = parseTable(policy.tasks);
  for (const [role, text] of Object.entries(policy.options ?? {})) {
    for (const option of parseTable(text)) decisions[option.task][role] = option;
  }
  return decisions;
}

// The sum after each number of slots, from 0.
function runningSums(rewards) {
  const sums = [0];
  for (const reward of rewards) sums.push(sums.at(-1) + reward);
  return sums;
}

const POLICIES = DATA.policies.map((policy) => ({
  ...policy,
  decisions: parseDecisions(policy),
  returnAfter: runningSums(policy.rewards),
}));

function askedOption(decision) {
  return {
    place: decision.asked_place,
    variant: decision.asked_variant,
    mhz: decision.asked_mhz,
    ghz: decision.asked_ghz,
  };
}

function grantedOption(decision) {
  if (decision.repaired) return { place: REJECTED };
  const asked = askedOption(decision);
  const mhz = decision.granted_mhz ?? asked.mhz;
  const ghz = decision.granted_ghz ?? asked.ghz;
  return { ...asked, mhz, ghz };
}

function isDuring([start, stop], slot) {
  return start <= slot && slot < stop;
}

function isDown(server, slot) {
  return server === WORLD.outage_server && isDuring(WORLD.outage, slot);
}

// The stress and the outage, as far as they fall in the slots that are shown.
const PERIODS = Object.entries({ stress: "#f3e6dc", outage: "#dddddd" })
  .map(([name, colour]) => {
    const [start, stop] = WORLD[name];
    return { name, colour, start, stop: Math.min(stop, N_SLOTS + 1) };
  })
  .filter((period) => period.start < period.stop);
