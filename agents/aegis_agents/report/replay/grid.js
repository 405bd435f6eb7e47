// The grid of users by slots, coloured by each task's outcome.
"use strict";

const MOST_USER_LABELS = 8;

// `y` gives a row's upper edge.
function gridFrame(canvas) {
  const frame = slotFrame(canvas, BELOW_PERIODS);
  const rowHeight = (frame.bottom - frame.top) / N_USERS;
  return { ...frame, rowHeight, y: (row) => frame.top + row * rowHeight };
}

// The slot and the row under the mouse. They may lie outside the grid.
function cellAt(canvas, event) {
  const frame = gridFrame(canvas);
  const row = Math.floor((event.offsetY - frame.top) / frame.rowHeight);
  return { slot: frame.slotAt(event.offsetX), row };
}

// Edges on whole pixels keep the colours of neighbours from mixing.
function snapped(position) {
  return Math.round(position * devicePixelRatio) / devicePixelRatio;
}

// The selected user always has a label, and the labels that would touch it give way.
function drawUserLabels(pen, frame, users, selectedRow) {
  const step = Math.ceil(N_USERS / MOST_USER_LABELS);
  users.forEach((user, row) => {
    const isClear = Math.abs(row - selectedRow) * frame.rowHeight >= LABEL_HEIGHT;
    const at = [frame.left - 6, frame.y(row + 0.5)];
    if (row === selectedRow) drawText(pen, `user ${user}`, ...at, "right");
    else if (row % step === 0 && isClear) drawText(pen, user, ...at, "right", FAINT);
  });
}

function drawGrid(canvas, policy, view) {
  const pen = freshPen(canvas);
  const frame = gridFrame(canvas);
  const { x, y } = frame;
  const users = sortedUsers(view);
  const rowOfUser = new Map(users.map((user, row) => [user, row]));
  TASKS.forEach(({ slot, user }, task) => {
    const row = rowOfUser.get(user);
    const left = snapped(x(slot));
    const top = snapped(y(row));
    pen.fillStyle = DATA.outcomes[policy.decisions[task].cause].colour;
    pen.fillRect(left, top, snapped(x(slot + 1)) - left, snapped(y(row + 1)) - top);
  });
  const selectedRow = rowOfUser.get(view.user);
  drawSlotAxis(pen, frame);
  drawUserLabels(pen, frame, users, selectedRow);
  pen.strokeStyle = INK;
  pen.lineWidth = 0.7;
  pen.strokeRect(x(view.slot) - 0.5, frame.top, frame.slotWidth + 1, frame.bottom - frame.top);
  pen.lineWidth = 2;
  pen.strokeRect(x(view.slot) - 2, y(selectedRow) - 2, frame.slotWidth + 4, frame.rowHeight + 4);
}
