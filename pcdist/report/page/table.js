"use strict";
// The table of all columns. Rows come sorted by outcome, and only one page is ever drawn.
const PAGE = 50;
const OUTCOMES = {
  kept: "kept",
  added: "added by refining",
  undecided: "undecided",
  removed: "removed by refining",
  barred: "barred",
  weak: "adds too little",
  witness: "left at a witness",
  alias: "exact copy",
  uncorrelated: "uncorrelated",
  constant: "constant",
};
const element = (id) => document.getElementById(id);
const grouped = (count) => count.toLocaleString("en");

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

function start({ names, counts, high, low, witnesses, standing, refined, ordered }) {
  const lowered = names.map((name) => name.toLowerCase());
  const ranges = {};
  let end = 0;
  for (const [outcome, count] of Object.entries(counts)) {
    ranges[outcome] = [end, (end += count)];
    if (count) element("reason").add(new Option(`${OUTCOMES[outcome]} (${grouped(count)})`, outcome));
  }
  let matches = [];
  let first = 0;

  function statistic(i) {
    if (high[i] < 0) return "";
    const ends = i < low.length && low[i] < high[i] ? [low[i], high[i]] : [high[i]];
    return ends.map((value) => (value / 1000).toFixed(3)).join(" to ");
  }

  function describe(i, outcome) {
    const members = (witnesses[i] || []).map((j) => names[j]);
    const cells = {
      kept: [statistic(i), "", refined ? "Kept: it matters given the other kept columns." : "Kept: no witness exists."],
      added: [statistic(i), "", "Added: PC-simple dropped it, but it matters given the other kept columns."],
      removed: [statistic(i), "", "Removed: PC-simple kept it, but it adds too little to the kept columns."],
      undecided: [statistic(i), "", "Undecided: the search ended early."],
      witness: [statistic(i), members.length, `No clear association given ${members.join(", ")}.`],
      barred: [statistic(i), "", "Left out: it would enter and leave without end."],
      weak: [statistic(i), "", "It adds too little to the kept columns."],
      alias: ["", 0, `An exact copy of ${members[0]}.`],
      uncorrelated: [statistic(i), 0, "Too weakly correlated with the response."],
      constant: ["", 0, "Constant."],
    }[outcome];
    if (standing[i]) cells[2] += ` It can stand in for ${names[standing[i][0]]} (weight ${standing[i][1]}).`;
    return ordered ? cells : [cells[0], cells[2]];
  }

  function draw() {
    const body = element("columns").tBodies[0];
    body.replaceChildren();
    const page = matches.slice(first, first + PAGE);
    for (const i of page) {
      const row = body.insertRow();
      row.className = Object.keys(ranges).find((outcome) => i < ranges[outcome][1]);
      for (const value of [names[i], ...describe(i, row.className)]) {
        row.insertCell().textContent = value;
      }
      for (const cell of [...row.cells].slice(1, -1)) cell.className = "number";
    }
    element("status").textContent = page.length
      ? `${grouped(first + 1)} to ${grouped(first + page.length)} of ${grouped(matches.length)}`
      : "No column matches.";
    element("previous").disabled = first === 0;
    element("next").disabled = first + PAGE >= matches.length;
  }

  function search() {
    const query = element("search").value.trim().toLowerCase();
    const [from, to] = ranges[element("reason").value] || [0, names.length];
    const exact = [];
    const others = [];
    for (let i = from; i < to; i++) {
      if (lowered[i].includes(query)) (lowered[i] === query ? exact : others).push(i);
    }
    matches = exact.concat(others);
    first = 0;
    draw();
  }

  for (const id of ["search", "reason"]) {
    element(id).addEventListener("input", search);
    element(id).disabled = false;
  }
  for (const [id, step] of [["previous", -PAGE], ["next", PAGE]]) {
    element(id).addEventListener("click", () => {
      first += step;
      draw();
    });
  }
  search();
}

element("status").textContent = "Loading.";
unpack(element("data").textContent).then(start).catch((error) => {
  element("status").textContent = `The table did not load (${error.message}). See columns.csv.`;
});
