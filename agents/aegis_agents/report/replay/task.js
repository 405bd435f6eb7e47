// The panel below a grid, which tells what one policy did with the selected task.
"use strict";

function taskRows(task, decision, write) {
  const megabits = rounded(task.data_bits / 1e6, USUAL_DIGITS);
  const gigacycles = rounded(task.cycles / 1e9, USUAL_DIGITS);
  const granted = optionText(grantedOption(decision));
  return [
    namedRow("Task", `weight ${task.weight}, ${megabits} Mbit, ${gigacycles} Gcycles`),
    namedRow("Asked", optionText(askedOption(decision))),
    namedRow("Granted", decision.repaired ? `${granted}; repair refused it` : granted),
    namedRow("Risk", write.risk(decision.predicted_risk)),
    namedRow("Budget", write.risk(decision.budget)),
    namedRow("Predicted delay", write.seconds(decision.predicted_delay_s)),
    namedRow("True delay", write.seconds(decision.delay_s)),
    namedRow("Deadline", write.seconds(task.deadline_s)),
  ];
}

function showTask(panel, policy, { slot, user }) {
  const [title, why, table] = panel.children;
  const row = rowOf(slot, user);
  const name = `User ${user} in slot ${slot}: `;
  if (row === undefined) {
    title.replaceChildren(name, "No task");
    why.textContent = onOutage(slot);
    table.replaceChildren();
    return;
  }
  const task = TASKS[row];
  const decision = policy.decisions[row];
  const outcome = DATA.outcomes[decision.cause];
  const write = numberWriters(task, decision);
  title.replaceChildren(name, swatch(outcome.colour), outcome.name);
  why.textContent = reasons(task, decision, write);
  table.replaceChildren(...taskRows(task, decision, write));
  // The panel never shrinks, so that what is below it does not jump from slot to slot.
  panel.style.minHeight = `${panel.getBoundingClientRect().height}px`;
}
