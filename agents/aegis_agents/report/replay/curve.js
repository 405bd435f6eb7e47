// The curve of the left policy's return so far, minus the right one's.
"use strict";

function curveFrame(canvas) {
  return slotFrame(canvas, BELOW_PERIODS + 5);
}

function drawCurve(canvas, [left, right], slot) {
  const { pen } = freshPen(canvas);
  const frame = curveFrame(canvas);
  const gaps = left.returnAfter.map((value, after) => value - right.returnAfter[after]);
  const [low, high] = [Math.min(...gaps), Math.max(...gaps)];
  const y = (gap) => frame.bottom - 5 - ((gap - low) / (high - low || 1)) * (frame.bottom - 5 - frame.top);
  drawSlotAxis(pen, frame);
  drawLine(pen, [[frame.left, y(0)], [frame.x(N_SLOTS + 1), y(0)]], FAINT, 0.6);
  for (const gap of [0, ...[low, high].filter((one) => Math.abs(y(one) - y(0)) > 11)]) {
    drawText(pen, gap ? signed(gap, 0) : "0", frame.left - 6, y(gap), "right");
  }
  drawLine(pen, gaps.map((gap, after) => [frame.x(after + 1), y(gap)]), left.colour, 2);
  drawLine(pen, [[frame.x(slot + 1), frame.top], [frame.x(slot + 1), frame.bottom]], INK, 0.7);
}

function signed(value, digits) {
  return (value > 0 ? "+" : "") + value.toFixed(digits);
}
