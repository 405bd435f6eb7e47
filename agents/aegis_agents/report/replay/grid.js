// The grid of users by slots, coloured by each task's outcome.
"use strict";

function gridFrame(canvas) {
  const frame = slotFrame(canvas, BELOW_PERIODS);
  const rowHeight = (frame.bottom - frame.top) / N_USERS;
  return { ...frame, rowHeight, y: (user) => frame.top + user * rowHeight };
}

// The slot and the user under the mouse. They may lie outside the grid.
function cellAt(canvas, event) {
  const frame = gridFrame(canvas);
  const user = Math.floor((event.offsetY - frame.top) / frame.rowHeight);
  return { slot: frame.slotAt(event.offsetX), user };
}

function drawGrid(canvas, policy, selected) {
  const { pen } = freshPen(canvas);
  const frame = gridFrame(canvas);
  const { x, y } = frame;
  // Edges on whole pixels keep the colours of neighbours from mixing.
  const snap = (value) => Math.round(value * devicePixelRatio) / devicePixelRatio;
  TASKS.forEach(({ slot, user }, row) => {
    const [left, top] = [snap(x(slot)), snap(y(user))];
    pen.fillStyle = DATA.outcomes[policy.decisions[row].cause].colour;
    pen.fillRect(left, top, snap(x(slot + 1)) - left, snap(y(user + 1)) - top);
  });
  drawSlotAxis(pen, frame);
  for (let user = 0; user < N_USERS; user += Math.ceil(N_USERS / 8)) {
    drawText(pen, user ? user : "user 0", frame.left - 6, y(user + 0.5), "right");
  }
  const { slot, user } = selected;
  pen.strokeStyle = INK;
  pen.lineWidth = 0.7;
  pen.strokeRect(x(slot) - 0.5, frame.top, frame.slotWidth + 1, frame.bottom - frame.top);
  pen.lineWidth = 2;
  pen.strokeRect(x(slot) - 2, y(user) - 2, frame.slotWidth + 4, frame.rowHeight + 4);
}
