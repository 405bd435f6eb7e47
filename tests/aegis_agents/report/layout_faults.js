// The ways in which a page is laid out badly, as sentences. test_screens.py evaluates this.
() => {
  const SLACK_PX = 1;
  const faults = [];
  const { scrollWidth, clientWidth } = document.documentElement;
  if (scrollWidth > clientWidth) faults.push(`the page is ${scrollWidth} px wide`);

  // Each line of text, and each picture and control.
  const boxes = [];
  const range = document.createRange();
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const { parentElement: owner, data } = walker.currentNode;
    if (!data.trim() || owner.closest("script, noscript, select, pre")) continue;
    range.selectNodeContents(walker.currentNode);
    const lines = [...range.getClientRects()];
    for (const rect of lines) boxes.push({ owner, rect, name: data.trim().slice(0, 30) });
    if (lines.length > 1 && /^[A-Z][a-z]+$/.test(data)) faults.push(`"${data}" is broken`);
  }
  for (const owner of document.querySelectorAll("canvas, img, select, input")) {
    boxes.push({ owner, rect: owner.getBoundingClientRect(), name: owner.tagName });
  }

  boxes.sort((first, second) => first.rect.top - second.rect.top);
  boxes.forEach(({ owner, rect, name }, index) => {
    const frame = owner.closest("td, th, section, header, body").getBoundingClientRect();
    if (rect.width > 0 && rect.right > frame.right + SLACK_PX) faults.push(`"${name}" sticks out`);
    for (let next = index + 1; boxes[next]?.rect.top < rect.bottom - SLACK_PX; next += 1) {
      const other = boxes[next].rect;
      const shared = Math.min(rect.right, other.right) - Math.max(rect.left, other.left);
      if (shared > SLACK_PX) faults.push(`"${name}" overlaps "${boxes[next].name}"`);
    }
  });
  return faults;
};
