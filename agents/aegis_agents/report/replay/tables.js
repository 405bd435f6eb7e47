// The bars of the servers and the models, and the selected task. All words go in as text, and never as HTML.
"use strict";

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function swatch(colour) {
  const made = element("span");
  made.className = "swatch";
  made.style.background = colour;
  return made;
}

// A cell is a text, or a list of texts and elements.
function fillTable(table, heading, rows) {
  const cell = (tag, content) => element(tag, ...[content].flat());
  table.replaceChildren(
    element("tr", ...heading.map((content) => cell("th", content))),
    ...rows.map(([name, ...rest]) => element("tr", cell("th", name), ...rest.map((one) => cell("td", one)))),
  );
}

function bar(share, text) {
  const filled = element("div");
  filled.style.width = `${100 * Math.min(share, 1)}%`;
  const whole = element("div", filled);
  whole.className = "bar";
  return [text, whole];
}

function showServers(table, policy, slot) {
  const { bandwidth, compute, backlog_s: backlog } = policy.servers;
  const used = (share) => bar(share, `${Math.round(100 * share)}%`);
  const rows = backlog[slot - 1].map((seconds, server) => [
    isDown(server, slot) ? `${server}, down` : `${server}`,
    used(bandwidth[slot - 1][server]),
    used(compute[slot - 1][server]),
    bar(seconds / WORLD.slot_s, `${Math.round(1000 * seconds)} ms`),
  ]);
  fillTable(table, ["Server", "Bandwidth", "Compute", "Backlog"], rows);
}

// For each model, how many of the admitted tasks up to this slot ran as it.
function showModels(table, policy, slot) {
  const counts = MODELS.map(() => 0);
  policy.decisions.forEach((decision, row) => {
    if (TASKS[row].slot <= slot && grantedPlace(decision) !== REJECTED) counts[decision.asked_variant] += 1;
  });
  const admitted = counts.reduce((sum, count) => sum + count, 0);
  const rows = MODELS.map((name, k) => [name, bar(counts[k] / (admitted || 1), `${counts[k]}`)]);
  fillTable(table, ["Model", "Tasks so far"], rows);
}

function optionText(place, variant, mhz, ghz) {
  if (place === REJECTED) return "nothing";
  const where = place === DEVICE ? "device" : `server ${place - FIRST_SERVER}, ${mhz} MHz, ${ghz} GHz`;
  if (MODELS.length) return `${where}, ${MODELS[variant]}`;
  return WORLD.has_variants ? `${where}, variant ${variant}` : where;
}

function grantedText(decision) {
  if (decision.repaired) return "nothing; repair refused it";
  const mhz = decision.granted_mhz ?? decision.asked_mhz;
  const ghz = decision.granted_ghz ?? decision.asked_ghz;
  return optionText(decision.asked_place, decision.asked_variant, mhz, ghz);
}

function delayText(seconds) {
  if (seconds === null) return "none";
  return seconds > 1e4 ? "endless" : `${seconds} s`;
}

function showTask(pair, { slot, user }) {
  const row = rowOf(slot, user);
  const task = TASKS[row];
  const table = document.getElementById("task");
  document.getElementById("task-title").textContent = `User ${user} in slot ${slot}`;
  document.getElementById("task-facts").textContent = task
    ? `Weight ${task.weight}, ${task.data_bits / 1e6} Mbit, ${task.cycles / 1e9} Gcycles.`
    : "This user has no task.";
  if (!task) return table.replaceChildren();
  const lines = {
    Outcome: ({ cause }) => [swatch(DATA.outcomes[cause].colour), DATA.outcomes[cause].name],
    Asked: (one) => optionText(one.asked_place, one.asked_variant, one.asked_mhz, one.asked_ghz),
    Granted: grantedText,
    Risk: (one) => `${one.predicted_risk ?? "none"}`,
    Budget: (one) => `${one.budget}`,
    "Predicted delay": (one) => delayText(one.predicted_delay_s),
    "True delay": (one) => delayText(one.delay_s),
    Deadline: () => delayText(task.deadline_s),
  };
  const rows = Object.entries(lines).map(([name, textOf]) => [
    name,
    ...pair.map((policy) => textOf(policy.decisions[row])),
  ]);
  fillTable(table, ["", ...pair.map((policy) => policy.name)], rows);
}
