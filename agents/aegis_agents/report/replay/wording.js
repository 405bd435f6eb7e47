// Numbers and options in words.
"use strict";

const USUAL_DIGITS = 4;
const ALL_DIGITS = 17;
const ENDLESS_S = 1e4;

function rounded(value, digits) {
  return Number(value.toPrecision(digits));
}

// The number of digits at which none of the values looks equal to the limit, unless it is equal.
function digitsToTellApart(values, limit) {
  const others = values.filter((value) => Number.isFinite(value) && value !== limit);
  for (let digits = USUAL_DIGITS; digits < ALL_DIGITS; digits += 1) {
    if (others.every((value) => rounded(value, digits) !== rounded(limit, digits))) return digits;
  }
  return ALL_DIGITS;
}

// Two functions that write one task's delays and risks, so that rounding never hides on which side
// of the deadline or of the budget they lie.
function numberWriters(task, decision) {
  const options = [decision.nearest, decision.fastest_that_fits, decision.refused].filter(Boolean);
  const delays = [decision.delay_s, ...options.map((option) => option.delay_s)];
  const risks = [decision.predicted_risk, ...options.map((option) => option.risk)];
  const delayDigits = digitsToTellApart(delays, task.deadline_s);
  const riskDigits = digitsToTellApart(risks, decision.budget);
  return {
    seconds(value) {
      if (value === null) return "none";
      return value > ENDLESS_S ? "endless" : `${rounded(value, delayDigits)} s`;
    },
    risk(value) {
      return value === null ? "none" : `${rounded(value, riskDigits)}`;
    },
  };
}

function signed(text) {
  return Number(text) > 0 ? `+${text}` : `${text}`;
}

function capitalised(text) {
  return text[0].toUpperCase() + text.slice(1);
}

// As in "server 1, 4 MHz and 6 GHz (variant 2)".
function optionText({ place, variant, mhz, ghz }) {
  if (place === REJECTED) return "nothing";
  const atServer = `server ${place - FIRST_SERVER}, ${mhz} MHz and ${ghz} GHz`;
  const where = place === DEVICE ? "the device" : atServer;
  if (MODELS.length > 0) return `${where} (${MODELS[variant]})`;
  return WORLD.has_variants ? `${where} (variant ${variant})` : where;
}
