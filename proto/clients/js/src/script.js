// Finds how each statement of a script opens, passing over quoted text and comments.

const LETTER = 'A-Za-z_\\u0080-\\uffff';
/** A word, the opening of a comment or of quoted text, or a semicolon. */
const TOKEN = new RegExp(
  `[eE]'|[${LETTER}][${LETTER}0-9$]*|\\$(?:[${LETTER}][${LETTER}0-9]*)?\\$|--|/\\*|['";]`,
  'g',
);

/**
 * Where the comment or quoted text that `opening` begins has ended.
 * @param {string} sql
 * @param {string} opening
 * @param {number} at Just after the opening.
 */
function endOf(sql, opening, at) {
  if (opening === '/*') {
    for (let depth = 1; depth > 0 && at < sql.length;) {
      const change = Number(sql.startsWith('/*', at)) - Number(sql.startsWith('*/', at));
      depth += change;
      at += change === 0 ? 1 : 2;
    }
    return at;
  }
  if (opening === "e'" || opening === "E'") {
    while (at < sql.length && (sql[at] !== "'" || sql[at + 1] === "'")) at += "\\'".includes(sql[at]) ? 2 : 1;
    return at + 1;
  }
  // A doubled quote reads as two texts side by side, which comes to the same.
  const closing = opening === '--' ? '\n' : opening;
  const found = sql.indexOf(closing, at);
  return found < 0 ? sql.length : found + closing.length;
}

/**
 * The first three words of each statement, in lower case.
 * @param {string} sql
 */
export function openings(sql) {
  /** @type {string[][]} */
  const statements = [[]];
  TOKEN.lastIndex = 0;
  for (let match = TOKEN.exec(sql); match !== null; match = TOKEN.exec(sql)) {
    const [token] = match;
    const words = statements[statements.length - 1];
    if (token === ';') statements.push([]);
    else if (/^[-/$"]|'$/.test(token)) TOKEN.lastIndex = endOf(sql, token, TOKEN.lastIndex);
    // Most scripts are one statement, and the rest of it need not be read.
    else if (words.length < 3 && words.push(token.toLowerCase()) === 3 && !sql.includes(';', match.index)) break;
  }
  return statements.filter((words) => words.length > 0);
}
