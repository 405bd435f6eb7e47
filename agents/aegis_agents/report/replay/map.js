// The map of one slot: the users, the servers, and who is served where.
"use strict";

function drawCircle(pen, [x, y], radius, { fill, edge }) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.lineWidth = 1;
  pen.fillStyle = fill ?? "transparent";
  pen.strokeStyle = edge ?? "transparent";
  pen.fill();
  pen.stroke();
}

function drawServer(pen, server, [x, y], slot) {
  const down = isDown(server, slot);
  const label = down ? "✕" : `${server}`;
  const width = Math.max(LABEL_HEIGHT, pen.measureText(label).width + 2);
  pen.fillStyle = down ? "#ffffff" : INK;
  pen.fillRect(x - width / 2, y - LABEL_HEIGHT / 2, width, LABEL_HEIGHT);
  drawText(pen, label, x, y + 0.5, "center", down ? INK : "#ffffff");
}

// `onCanvas` takes metres east and north, and `scale` is in pixels for each metre.
function mapFrame(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  const reach = Math.max(WORLD.map.radius_m, ...WORLD.map.servers.flat().map(Math.abs));
  const scale = (Math.min(width, height) / 2 - 9) / reach;
  const onCanvas = ([east, north]) => [width / 2 + east * scale, height / 2 - north * scale];
  return { height, scale, onCanvas };
}

// The user who is nearest to the mouse. It is null if no user is present in the slot.
function nearestUser(canvas, event, slot) {
  const { onCanvas } = mapFrame(canvas);
  let nearest = null;
  let leastDistance = Infinity;
  WORLD.map.users[slot - 1].forEach((position, user) => {
    if (position === null) return;
    const [x, y] = onCanvas(position);
    const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
    if (distance < leastDistance) {
      nearest = user;
      leastDistance = distance;
    }
  });
  return nearest;
}

function drawUser(pen, at, decision, servers) {
  if (decision === undefined) {
    drawCircle(pen, at, 1.5, { edge: FAINT });
    return;
  }
  const { colour } = DATA.outcomes[decision.cause];
  const { place } = grantedOption(decision);
  if (place >= FIRST_SERVER) drawLine(pen, [at, servers[place - FIRST_SERVER]], colour);
  if (place === DEVICE) drawCircle(pen, at, 6, { edge: colour });
  drawCircle(pen, at, 3.5, { fill: colour, edge: "#555555" });
}

function drawMap(canvas, policy, view) {
  const pen = freshPen(canvas);
  const { height, scale, onCanvas } = mapFrame(canvas);
  const radius = WORLD.map.radius_m;
  const servers = WORLD.map.servers.map(onCanvas);
  const positions = WORLD.map.users[view.slot - 1];
  drawCircle(pen, onCanvas([0, 0]), radius * scale, { edge: "#cccccc" });
  drawText(pen, `r = ${Math.round(radius)} m`, 0, height - 6, "left", FAINT);
  positions.forEach((position, user) => {
    const decision = policy.decisions[rowOf(view.slot, user)];
    if (position !== null) drawUser(pen, onCanvas(position), decision, servers);
  });
  servers.forEach((at, server) => drawServer(pen, server, at, view.slot));
  if (positions[view.user] !== null) {
    const [x, y] = onCanvas(positions[view.user]);
    pen.strokeStyle = INK;
    pen.strokeRect(x - 8, y - 8, 16, 16);
  }
}
