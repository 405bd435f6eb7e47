// Each user's share on time and longest run of failures, and the order of the users.
"use strict";

const NO_RUN = { length: 0 };

// A run has the number of its tasks, and its first and last slots.
function userFigures(policy) {
  const figures = USERS.map(() => ({ tasks: 0, onTime: 0, run: NO_RUN, longestRun: NO_RUN }));
  TASKS.forEach(({ slot, user }, row) => {
    const own = figures[user];
    own.tasks += 1;
    if (policy.decisions[row].cause === ON_TIME) {
      own.onTime += 1;
      own.run = NO_RUN;
      return;
    }
    own.run = { length: own.run.length + 1, first: own.run.first ?? slot, last: slot };
    if (own.run.length > own.longestRun.length) own.longestRun = own.run;
  });
  return figures;
}

const USER_FIGURES = new Map(POLICIES.map((policy) => [policy, userFigures(policy)]));

// A button that leads to the run's first task, on the side of the run's policy.
function runCell(run, user, side) {
  if (run.length === 0) return "0";
  const slots = run.length === 1 ? `slot ${run.first}` : `slots ${run.first} to ${run.last}`;
  const button = element("button", `${run.length} (${slots})`);
  Object.assign(button.dataset, { slot: run.first, user, side });
  return button;
}

function shareCell({ tasks, onTime }) {
  if (tasks === 0) return "no task";
  const cell = bar(onTime / tasks, `${((100 * onTime) / tasks).toFixed(1)}%`);
  cell.title = `${onTime} of ${tasks} tasks`;
  return cell;
}

// A column's `value` gives the number to sort by. `direction` is the order that starts with the
// users who fare worst.
function columnsOfSide(name, side) {
  const figuresOf = (pair, user) => USER_FIGURES.get(pair[side])[user];
  const onTime = {
    key: `${name}-on-time`,
    heading: "On time",
    direction: "ascending",
    value: (pair, user) => figuresOf(pair, user).onTime / figuresOf(pair, user).tasks,
    cell: (pair, user) => shareCell(figuresOf(pair, user)),
  };
  const longestRun = {
    key: `${name}-run`,
    heading: "Longest run of failures",
    direction: "descending",
    value: (pair, user) => figuresOf(pair, user).longestRun.length,
    cell: (pair, user) => runCell(figuresOf(pair, user).longestRun, user, side),
  };
  return [onTime, longestRun];
}

const SIDE_NAMES = ["left", "right"];
const BY_NUMBER = {
  key: "user",
  heading: "User",
  direction: "ascending",
  value: (pair, user) => user,
  cell: (pair, user) => `${user}`,
};
const USER_COLUMNS = [BY_NUMBER, ...SIDE_NAMES.flatMap(columnsOfSide)];

// The users from the top row down. A user who had no task has no share, and comes last.
function sortedUsers({ pair, column, direction }) {
  const values = USERS.map((user) => column.value(pair, user));
  const without = USERS.filter((user) => Number.isNaN(values[user]));
  const others = USERS.filter((user) => !Number.isNaN(values[user]));
  const sign = direction === "ascending" ? 1 : -1;
  others.sort((first, second) => sign * (values[first] - values[second]));
  return [...others, ...without];
}

// The headings are made only once, so that one of them keeps the focus while it sorts.
function buildUserTable(table, sortBy) {
  const buttons = USER_COLUMNS.map((column) => {
    const button = element("button", column.heading);
    button.addEventListener("click", () => sortBy(column));
    return button;
  });
  const names = headingRow(["", "", ""]);
  names.cells[1].colSpan = 2;
  names.cells[2].colSpan = 2;
  table.append(
    element("colgroup", ...USER_COLUMNS.map(() => element("col"))),
    element("thead", names, headingRow(buttons)),
    element("tbody"),
  );
}

function showUsers(table, view) {
  const [names, headings] = table.tHead.rows;
  view.pair.forEach((policy, side) => {
    names.cells[1 + side].textContent = policy.name;
  });
  USER_COLUMNS.forEach((column, number) => {
    const direction = column === view.column ? view.direction : "none";
    headings.cells[number].setAttribute("aria-sort", direction);
  });
  const rows = sortedUsers(view).map((user) =>
    namedRow(...USER_COLUMNS.map((column) => column.cell(view.pair, user))),
  );
  table.tBodies[0].replaceChildren(...rows);
}

function markSelectedUser(table, selectedRow) {
  for (const row of table.tBodies[0].rows) {
    row.classList.toggle("selected", row.sectionRowIndex === selectedRow);
  }
}
