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
  pen.fillStyle = down ? "#ffffff" : INK;
  pen.fillRect(x - 6, y - 6, 12, 12);
  drawText(pen, down ? "\u2715" : server, x, y + 0.5, "center", down ? INK : "#ffffff");
}

function drawMap(canvas, policy, selected) {
  const { pen, width, height } = freshPen(canvas);
  const { radius_m: radius, servers, users } = WORLD.map;
  const reach = Math.max(radius, ...servers.flat().map(Math.abs));
  const scale = (Math.min(width, height) / 2 - 7) / reach;
  const onCanvas = ([east, north]) => [width / 2 + east * scale, height / 2 - north * scale];
  drawCircle(pen, onCanvas([0, 0]), radius * scale, { edge: "#cccccc" });
  drawText(pen, `r = ${Math.round(radius)} m`, 0, height - 6, "left", FAINT);
  users[selected.slot - 1].forEach((position, user) => {
    if (position === null) return;
    const at = onCanvas(position);
    const decision = policy.decisions[rowOf(selected.slot, user)];
    pen.strokeStyle = INK;
    if (user === selected.user) pen.strokeRect(at[0] - 8, at[1] - 8, 16, 16);
    if (decision === undefined) return drawCircle(pen, at, 1.5, { edge: FAINT });
    const { colour } = DATA.outcomes[decision.cause];
    const place = grantedPlace(decision);
    if (place >= FIRST_SERVER) drawLine(pen, [at, onCanvas(servers[place - FIRST_SERVER])], colour);
    if (place === DEVICE) drawCircle(pen, at, 6, { edge: colour });
    drawCircle(pen, at, 3.5, { fill: colour, edge: "#555555" });
  });
  servers.forEach((position, server) => drawServer(pen, server, onCanvas(position), selected.slot));
}
