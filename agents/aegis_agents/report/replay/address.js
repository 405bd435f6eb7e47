// A view is all that the reader has chosen. The page's address holds it, as in
// #left=lookahead&right=aegis&slot=12&user=3&sort=user&order=ascending.
"use strict";

const SLOTS = Array.from({ length: N_SLOTS }, (_, index) => index + 1);
const DIRECTIONS = ["ascending", "descending"];

function addressOf(view) {
  const fields = new URLSearchParams({
    left: view.pair[0].id,
    right: view.pair[1].id,
    slot: view.slot,
    user: view.user,
    sort: view.column.key,
    order: view.direction,
  });
  return `#${fields}`;
}

// The view, and the fields that name something which this replay does not have. For those, and for
// fields that are left out, the view has what the page opens with.
function viewAt(address) {
  const fields = new URLSearchParams(address.slice(1));
  const unknown = [];
  function choose(field, choices, usual, nameOf = String) {
    if (!fields.has(field)) return usual;
    const found = choices.find((choice) => nameOf(choice) === fields.get(field));
    if (found === undefined) unknown.push(`${field}=${fields.get(field)}`);
    return found ?? usual;
  }
  const pair = SIDE_NAMES.map((name, side) =>
    choose(name, POLICIES, POLICIES[DATA.pair[side]], (policy) => policy.id),
  );
  const slot = choose("slot", SLOTS, TASKS[0]?.slot ?? 1);
  const user = choose("user", USERS, TASKS[0]?.user ?? 0);
  const column = choose("sort", USER_COLUMNS, BY_NUMBER, ({ key }) => key);
  const direction = choose("order", DIRECTIONS, column.direction);
  return { view: { pair, slot, user, column, direction }, unknown };
}
