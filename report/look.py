"""The style and the script that every page carries inside it."""

STYLE = """
* { box-sizing: border-box }
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 66em; margin: 1em auto 3em;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.45em; line-height: 1.2; margin: .4em 0 }
h2 { font-size: 1.3em; margin: 1.8em 0 .5em; border-bottom: 2px solid #0072b2 }
h3 { font-size: 1.05em; margin: 1.5em 0 .3em }
p { margin: .6em 0 }
figure { margin: .8em 0 } figcaption { color: #555; font-size: .9em }
img { display: block; max-width: 100% }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin: .6em 0; font-size: .88em; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .25em .55em; border-bottom: 1px solid #e3e3e3; text-align: right; white-space: nowrap;
  vertical-align: top }
th { border-bottom-color: #888; vertical-align: bottom; white-space: normal; min-width: 4.5em }
th[tabindex] { cursor: pointer } th[tabindex]:hover, th[aria-sort] { color: #005a8d }
th[aria-sort=ascending]::after { content: " ▲" } th[aria-sort=descending]::after { content: " ▼" }
.text { text-align: left; white-space: normal; min-width: 8em; overflow-wrap: anywhere }
.pager { color: #555; font-size: .9em } .pager input, .pager button { font: inherit; margin: .2em .4em .2em 0 }
.lead, .good, .warning, .bad, .note { padding: .45em .9em; border-left: 4px solid #0072b2; background: #eef5fa }
.lead { font-size: 1.12em; font-weight: 600 }
.good { border-color: #009e73; background: #edf8f3 } .warning { border-color: #e69f00; background: #fdf6e7 }
.bad { border-color: #d55e00; background: #fbece2 } .note { border-color: #aaa; background: #f6f6f6 }
@media screen and (max-width: 40em) { .wide img { min-width: 40em } h1 { font-size: 1.2em } .lead { font-size: 1em } }
@page { size: A4; margin: 16mm }
@media print {
  body { font-size: 10pt; margin: 0; padding: 0; max-width: none; print-color-adjust: exact }
  table { font-size: 7.5pt } th, td { padding: .2em .35em } th, .text { min-width: 0 } td.text { min-width: 6em }
  .wide { overflow: visible } .pager input, .pager button { display: none }
  h2, h3 { break-after: avoid } figure, tr, .note, .warning, .bad { break-inside: avoid }
}
"""

# A long table holds its first rows, and all of them as JSON. Text only ever enters the page as text.
SCRIPT = r"""
const number = text => {
  const found = /^[-+]?[\d,]*\.?\d+/.exec(text.replace("−", "-"));
  return found ? parseFloat(found[0].replace(/,/g, "")) * (text.includes("km²") ? 1e6 : 1) : NaN;
};
const alphabet = new Intl.Collator("en", {numeric: true}).compare;
document.querySelectorAll("table").forEach(table => {
  const box = table.parentNode, body = table.tBodies[0], heads = [...table.tHead.rows[0].cells];
  const stored = box.querySelector("script"), usual = body.rows.length;
  const rows = stored ? JSON.parse(stored.textContent)
    : [...body.rows].map(row => [...row.cells].map(cell => cell.textContent));
  let start = 0, size = usual, word = "", status;
  const draw = () => {
    const kept = word ? rows.filter(row => row.some(text => text.toLowerCase().includes(word))) : rows;
    start = Math.max(0, Math.min(start, Math.floor((kept.length - 1) / size) * size));
    body.textContent = "";
    for (const texts of kept.slice(start, start + size)) {
      const row = body.insertRow();
      texts.forEach((text, n) => Object.assign(row.insertCell(), {textContent: text, className: heads[n].className}));
    }
    const [first, last, all] = [Math.min(start + 1, kept.length), start + body.rows.length, kept.length]
      .map(each => each.toLocaleString("en"));
    if (status) status.textContent = `Rows ${first} to ${last} of ${all}.`;
  };
  if (stored) {
    status = box.nextElementSibling.firstElementChild;
    const add = (tag, more) => status.parentNode.insertBefore(Object.assign(document.createElement(tag), more), status);
    add("input", {type: "search", placeholder: "Find", ariaLabel: "Find in the table",
      oninput: event => { word = event.target.value.toLowerCase(); start = 0; draw(); }});
    add("button", {textContent: "Previous", onclick: () => { start -= size; draw(); }});
    add("button", {textContent: "Next", onclick: () => { start += size; draw(); }});
    addEventListener("beforeprint", () => { size = 1000; start = 0; draw(); });
    addEventListener("afterprint", () => { size = usual; draw(); });
  }
  if (rows.length > 2) heads.forEach((head, n) => {
    head.tabIndex = 0;
    head.title = "Sort by this column";
    head.onkeydown = event => event.key === "Enter" && head.click();
    head.onclick = () => {
      const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      const keys = new Map(rows.map(row => [row, head.className ? NaN : number(row[n])]));
      heads.forEach(each => each.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      rows.sort((a, b) => {
        const x = keys.get(a), y = keys.get(b);
        return isNaN(x) - isNaN(y) || sign * (x - y || alphabet(a[n], b[n]));
      });
      start = 0;
      draw();
    };
  });
});
"""
