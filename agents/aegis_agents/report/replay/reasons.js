// Why a task failed, in sentences. `write` is what numberWriters gives for the task.
"use strict";

// As in "only 2 MHz was left". It is null if the option fits.
function lackOfRoom(option) {
  const amounts = [];
  if (option.left_mhz !== null) amounts.push(`${option.left_mhz} MHz`);
  if (option.left_ghz !== null) amounts.push(`${option.left_ghz} GHz`);
  if (amounts.length === 0) return null;
  const only = option.left_mhz > 0 || option.left_ghz > 0 ? "only " : "";
  return `${only}${amounts.join(" and ")} ${amounts.length === 1 ? "was" : "were"} left`;
}

function lackOfBudget(option, decision, write) {
  const budget = write.risk(decision.budget);
  return `its risk of ${write.risk(option.risk)} was over the budget of ${budget}`;
}

// As in "would have taken 0.41 s".
function wouldHaveTaken(option, task, write) {
  if (isDown(option.place - FIRST_SERVER, task.slot) && option.delay_s > task.deadline_s) {
    return "would have failed, since that server was down";
  }
  if (option.delay_s > ENDLESS_S) return "would never have ended";
  return `would have taken ${write.seconds(option.delay_s)}`;
}

function onScaling(decision) {
  const checked = decision.refused ?? grantedOption(decision);
  if (checked.place < FIRST_SERVER) return null;
  if (checked.mhz === decision.asked_mhz && checked.ghz === decision.asked_ghz) return null;
  return "Repair scaled the request down, since the slot's requests exceeded the capacity.";
}

// Repair checks the budget first, and then the room.
function onRefusal(decision, write) {
  const { refused } = decision;
  if (!refused) return null;
  const room = lackOfRoom(refused);
  const isForRoom = room !== null && !refused.over_budget;
  const reason = isForRoom ? room : lackOfBudget(refused, decision, write);
  return `Repair refused ${optionText(refused)}, since ${reason}.`;
}

function onLateness(task, decision, write) {
  const { place } = grantedOption(decision);
  if (place === REJECTED) return null;
  if (isDown(place - FIRST_SERVER, task.slot)) {
    return `It was sent to server ${place - FIRST_SERVER}, which was down.`;
  }
  if (decision.delay_s > ENDLESS_S) return "It never ended.";
  const deadline = write.seconds(task.deadline_s);
  // A folder before version 10 kept too few digits to tell the two apart.
  if (decision.delay_s <= task.deadline_s) return `It took just over its deadline of ${deadline}.`;
  return `It took ${write.seconds(decision.delay_s)}, and its deadline was ${deadline}.`;
}

function onNearestOption(task, decision, write) {
  const { nearest } = decision;
  if (!nearest) return "This result folder is from an earlier release, and holds no other options.";
  const option = optionText(nearest);
  const outcome = wouldHaveTaken(nearest, task, write);
  if (decision.cause === OUT_OF_REACH) {
    const none = `No option would have met the deadline of ${write.seconds(task.deadline_s)}.`;
    return `${none} The fastest, ${option}, ${outcome}.`;
  }
  const limits = [];
  if (nearest.over_budget) limits.push(lackOfBudget(nearest, decision, write));
  if (lackOfRoom(nearest)) limits.push(lackOfRoom(nearest));
  const start = `${capitalised(option)} ${outcome}`;
  if (limits.length > 0) return `${start}, but ${limits.join(", and ")}.`;
  return `${start}, with a risk of ${write.risk(nearest.risk)}. No limit ruled it out.`;
}

// It tells why a server that looks idle was of no use.
function onRoomElsewhere(task, decision, write) {
  const { nearest, fastest_that_fits: fastest } = decision;
  if (!nearest || decision.cause === OUT_OF_REACH) return null;
  if (nearest.over_budget || !lackOfRoom(nearest)) return null;
  if (!fastest) return "There was no room for any option.";
  const start = `The fastest option with room was ${optionText(fastest)}.`;
  const outcome = wouldHaveTaken(fastest, task, write);
  if (fastest.delay_s <= task.deadline_s) {
    return `${start} It ${outcome}, but ${lackOfBudget(fastest, decision, write)}.`;
  }
  return `${start} It ${outcome}, and the deadline was ${write.seconds(task.deadline_s)}.`;
}

function onOutage(slot) {
  if (!isDuring(WORLD.outage, slot)) return null;
  const [start, stop] = WORLD.outage;
  return `Server ${WORLD.outage_server} is down in the outage of slots ${start} to ${stop - 1}.`;
}

function reasons(task, decision, write) {
  const sentences = [onScaling(decision)];
  if (decision.cause !== ON_TIME) {
    sentences.push(
      onRefusal(decision, write),
      onLateness(task, decision, write),
      onNearestOption(task, decision, write),
      onRoomElsewhere(task, decision, write),
    );
  }
  sentences.push(onOutage(task.slot));
  return sentences.filter((sentence) => sentence !== null).join(" ");
}
