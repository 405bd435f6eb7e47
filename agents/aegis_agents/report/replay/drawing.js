// What the canvases share.
"use strict";

const INK = "#1a1a1a";
const FAINT = "#707070";
const LABEL_HEIGHT = 12;
const BELOW_PERIODS = 2 + LABEL_HEIGHT * PERIODS.length;

// Clear a canvas, and fit it to the screen. The pen draws in CSS pixels.
function freshPen(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

function drawText(pen, text, x, y, align = "center", colour = INK) {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

function drawLine(pen, points, colour, width = 1) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

function drawSegment(pen, from, to, colour) {
  drawLine(pen, [from, to], colour, 0.7);
}

// The frame of a canvas whose horizontal axis is the slots. `x` gives a slot's left edge.
function slotFrame(canvas, top) {
  const { width, height } = canvas.getBoundingClientRect();
  const left = 54;
  const slotWidth = (width - left - 14) / N_SLOTS;
  return {
    left,
    top,
    slotWidth,
    bottom: height - 16,
    x: (slot) => left + (slot - 1) * slotWidth,
    slotAt: (x) => 1 + Math.floor((x - left) / slotWidth),
  };
}

// Label the slots under the frame, and mark the stress and the outage above it.
function drawSlotAxis(pen, frame) {
  const step = Math.max(1, Math.round(N_SLOTS / 6));
  drawText(pen, "slot", frame.left - 6, frame.bottom + 9, "right");
  for (let slot = step; slot <= N_SLOTS; slot += step) {
    drawText(pen, slot, frame.x(slot + 0.5), frame.bottom + 9);
  }
  PERIODS.forEach(({ name, colour, start, stop }, row) => {
    const top = LABEL_HEIGHT * row;
    const lastMiddle = frame.x(N_SLOTS + 1) - pen.measureText(name).width / 2;
    const middle = Math.min(frame.x((start + stop) / 2), lastMiddle);
    pen.fillStyle = colour;
    pen.fillRect(frame.x(start), top, frame.x(stop) - frame.x(start), LABEL_HEIGHT);
    drawText(pen, name, middle, top + LABEL_HEIGHT / 2);
  });
}
