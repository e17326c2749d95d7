// The hierarchy of aggregators. A branch is filled when it is first opened.
"use strict";

function drawTree(holder, roots, grid, onPick) {
  const mention = (table, index) => {
    const element = grid.find(table, index);
    if (!element) return `${table.replace("_", " ")} ${index}`;
    return button(element.title, () => onPick(element), "link");
  };
  const prosumers = ([kind, , , children]) =>
    children.reduce((sum, child) => sum + prosumers(child), kind === "prosumer" ? 1 : 0);

  function branch(node, id, open) {
    const [kind, bus, elements, children] = node;
    const held = Object.entries(elements).flatMap(([table, indices]) =>
      indices.map((i) => mention(table, i)),
    );
    const lead = kind === "prosumer" ? ": " : ", fed by ";
    const list = held.flatMap((each, i) => [i ? ", " : lead, each]);
    const label = [h("b", {}, id), ` ${kind} at `, mention("bus", bus), ...list];
    if (kind === "prosumer") return h("div", {}, label);
    const total = formatted(prosumers(node), 0);
    const count = h("span", { className: "name" }, ` · prosumers: ${total}`);
    const details = h("details", { open }, h("summary", {}, label, count));
    details.ontoggle = () => {
      details.ontoggle = null;
      for (const [i, child] of children.entries())
        details.append(branch(child, `${id}.${i + 1}`, children.length === 1));
    };
    return details;
  }

  holder.append(...roots.map((root, i) => branch(root, `${i + 1}`, true)));
}
