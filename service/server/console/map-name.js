// A map's name, which must go on telling the truth when its conditions are renamed or reversed.

const nameOf = (condition) => (condition.name ?? condition).trim();
const isWord = (character = "") => /[\p{L}\p{N}]/u.test(character);

/** The name that a map gets when none is typed. */
export function usualName({ more, less }) {
  const sides = [more.map(nameOf).join(" and ") || "rest"];
  if (less.length) sides.push(less.map(nameOf).join(" and "));
  return sides.join(" over ").slice(0, 100);
}

/** Splits a name into plain text and the rows of the conditions that it mentions. */
export function parts(name, rows) {
  const longestFirst = rows.filter(nameOf).sort((a, b) => nameOf(b).length - nameOf(a).length);
  const found = [];
  for (let at = 0; at < name.length;) {
    const row = longestFirst.find((each) => mentions(name, at, nameOf(each)));
    const text = name.slice(at, at + (row ? nameOf(row).length : 1));
    found.push({ text, row });
    at += text.length;
  }
  return found;
}

function mentions(name, at, word) {
  const end = at + word.length;
  return name.slice(at, end).toLowerCase() === word.toLowerCase() && !isWord(name[at - 1]) && !isWord(name[end]);
}

/** The name again, with each condition as it is called now. */
export function joined(found) {
  const spelt = ({ text, row }) => (!row || text.toLowerCase() === nameOf(row).toLowerCase() ? text : nameOf(row));
  // "left hand" becomes "right hand", not "right hand hand", if the condition gets that whole name.
  return found.map(spelt).join("").replace(/(?<=^|\s)(\S+) \1(?=$|\s)/u, (twice, word) => (found.some((part) => spelt(part) !== part.text) ? word : twice));
}
