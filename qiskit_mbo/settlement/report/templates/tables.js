"use strict";
const collator = new Intl.Collator(undefined, { numeric: true });

function compare(one, other) {
  const [a, b] = [one.dataset.value, other.dataset.value];
  if (a !== undefined && b !== undefined) return a - b;
  return collator.compare(one.textContent, other.textContent);
}

for (const table of document.querySelectorAll("table.sortable")) {
  const section = table.closest("section");
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const headers = [...table.tHead.rows[0].cells];

  headers.forEach((header, column) => header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    body.append(...rows.sort((one, other) => sign * compare(one.cells[column], other.cells[column])));
  }));

  // An amount is found with its commas or without them.
  const texts = new Map(rows.map((row) => {
    const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
    return [row, text + " " + text.replaceAll(",", "")];
  }));
  const count = section.querySelector("output");
  const all = count.value;
  section.querySelector("input").addEventListener("input", (event) => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const row of rows) row.hidden = !words.every((word) => texts.get(row).includes(word));
    const shown = rows.filter((row) => !row.hidden).length;
    count.value = shown < rows.length ? shown.toLocaleString("en") + " of " + all : all;
  });
}
