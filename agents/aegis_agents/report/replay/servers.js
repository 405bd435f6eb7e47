// The bars of the servers and of the models.
"use strict";

function usedBar(share) {
  return bar(share, `${Math.round(100 * share)}%`);
}

function showServers(table, policy, slot) {
  const { bandwidth, compute, backlog_s: backlog } = policy.servers;
  const rows = backlog[slot - 1].map((seconds, server) =>
    namedRow(
      isDown(server, slot) ? `${server} down` : `${server}`,
      usedBar(bandwidth[slot - 1][server]),
      usedBar(compute[slot - 1][server]),
      bar(seconds / WORLD.slot_s, `${Math.round(1000 * seconds)} ms`),
    ),
  );
  table.replaceChildren(headingRow(["Server", "Bandwidth", "Compute", "Backlog"]), ...rows);
}

// For each model, how many of the admitted tasks up to this slot ran as it.
function showModels(table, policy, slot) {
  const counts = MODELS.map(() => 0);
  let admitted = 0;
  policy.decisions.forEach((decision, row) => {
    const { place, variant } = grantedOption(decision);
    if (TASKS[row].slot > slot || place === REJECTED) return;
    counts[variant] += 1;
    admitted += 1;
  });
  const rows = MODELS.map((name, variant) => {
    const share = admitted > 0 ? counts[variant] / admitted : 0;
    return namedRow(name, bar(share, `${counts[variant]}`));
  });
  table.replaceChildren(headingRow(["Model", "Tasks so far"]), ...rows);
}
