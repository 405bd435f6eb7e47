// The curve of the left policy's return so far, minus the right one's.
"use strict";

const SHORT_NUMBER = new Intl.NumberFormat("en", {
  notation: "compact",
  maximumSignificantDigits: 3,
  signDisplay: "exceptZero",
});

function curveFrame(canvas) {
  return slotFrame(canvas, BELOW_PERIODS + 5);
}

function drawCurve(canvas, [left, right], slot) {
  const pen = freshPen(canvas);
  const frame = curveFrame(canvas);
  const gaps = left.returnAfter.map((value, after) => value - right.returnAfter[after]);
  const low = Math.min(...gaps);
  const high = Math.max(...gaps);
  const bottom = frame.bottom - 5;
  const pixelsPerUnit = high > low ? (bottom - frame.top) / (high - low) : 0;
  const y = (gap) => bottom - (gap - low) * pixelsPerUnit;
  const extremes = [low, high].filter((gap) => Math.abs(y(gap) - y(0)) >= LABEL_HEIGHT);
  const points = gaps.map((gap, after) => [frame.x(after + 1), y(gap)]);
  const now = frame.x(slot + 1);
  drawSlotAxis(pen, frame);
  for (const gap of [0, ...extremes]) {
    drawText(pen, SHORT_NUMBER.format(gap), frame.left - 6, y(gap), "right");
  }
  drawSegment(pen, [frame.left, y(0)], [frame.x(N_SLOTS + 1), y(0)], FAINT);
  drawLine(pen, points, left.colour, 2);
  drawSegment(pen, [now, frame.top], [now, frame.bottom], INK);
}
