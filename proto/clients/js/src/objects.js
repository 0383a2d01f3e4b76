// Builds rows as objects, with a function that is compiled for their layout.
//
// An object whose keys are in the code is several times as fast to make as one filled in a loop. Nothing from the
// node enters the code but numbers, and names as JSON strings.

import { AMBIGUOUS, BOOLEAN, BYTES, DATETIME, INT32, INT64, JSONB, STRING } from './layout.js';
import { HEADER_BYTES } from './page.js';

/** Few enough that their array is no large object to V8. */
const PIECE_ROWS_MAX = 8192;
const ARGUMENTS_MAX = 4096;

/**
 * @typedef {import('./layout.js').Layout} Layout
 * @typedef {import('./page.js').Page} Page
 * @typedef {import('../types/windrow.js').Row} Row
 * @typedef {(page: Page, row: number) => Row} Builder `row` is where the row starts.
 */

/**
 * How a cell is read: as code for `compiled`, and as a function for `interpreted`.
 * @param {number} type
 * @param {boolean} isExact
 * @returns {[string, (page: Page, at: number, column: number) => unknown]}
 */
function reading(type, isExact) {
  if (type === BOOLEAN) return ['view.getUint8(AT) !== 0', ({ view }, at) => view.getUint8(at) !== 0];
  if (type === INT32) return ['view.getInt32(AT, true)', ({ view }, at) => view.getInt32(at, true)];
  if (type === INT64 && isExact) return ['view.getBigInt64(AT, true)', ({ view }, at) => view.getBigInt64(at, true)];
  if (type === STRING) return ['page.nextString(AT, COLUMN)', (page, at, column) => page.nextString(at, column)];
  if (type === DATETIME) return ['page.date(AT)', (page, at) => page.date(at)];
  if (type === BYTES) return ['page.copy(AT)', (page, at) => page.copy(at)];
  if (type === JSONB) return ['JSON.parse(page.string(AT))', (page, at) => JSON.parse(page.string(at))];
  return ['view.getFloat64(AT, true)', ({ view }, at) => view.getFloat64(at, true)];
}

/**
 * @param {Layout} layout
 * @param {boolean} isExact
 */
function compiled({ columns, types, offsets }, isExact) {
  const assignments = columns.map(({ name }, column) => {
    const [code] = reading(types[column], isExact);
    const cell = code.replace('AT', `row + ${offsets[column]}`).replace('COLUMN', String(column));
    const value = `view.getUint8(row + ${column >> 3}) & ${1 << (column & 7)} ? null : ${cell}`;
    // Assigning to an inherited name could set the prototype, or fail where that is frozen.
    return name in Object.prototype
      ? `Object.defineProperty(this, ${JSON.stringify(name)},
          { value: ${value}, writable: true, enumerable: true, configurable: true });`
      : `this[${JSON.stringify(name)}] = ${value};`;
  });
  // A constructor of plain objects. With a literal, V8 may decide to put all rows straight into its old generation,
  // which makes short-lived ones three times as dear.
  // eslint-disable-next-line no-new-func
  return /** @type {Builder} */ (new Function(`'use strict';
    function Row(page, view, row) { ${assignments.join('\n')} }
    Row.prototype = Object.prototype;
    return (page, row) => new Row(page, page.view, row);`)());
}

/**
 * @param {Layout} layout
 * @param {boolean} isExact
 * @returns {Builder}
 */
function interpreted({ columns, types, offsets }, isExact) {
  const readers = Array.from(types, (type) => reading(type, isExact)[1]);
  return (page, row) => Object.fromEntries(columns.map(({ name }, column) => {
    const isNull = page.bytes[row + (column >> 3)] & (1 << (column & 7));
    return [name, isNull ? null : readers[column](page, row + offsets[column], column)];
  }));
}

/**
 * @param {Layout} layout
 * @param {boolean} isExact
 */
function make(layout, isExact) {
  const repeated = layout.columns.find(({ name }) => layout.positions.get(name) === AMBIGUOUS);
  if (repeated) {
    const remedy = 'an object would hold only one; rename them with AS, or read cells by position';
    throw new TypeError(`several columns are named ${JSON.stringify(repeated.name)}, and ${remedy}`);
  }
  try {
    return compiled(layout, isExact);
  } catch (error) {
    // Node was started with --disallow-code-generation-from-strings.
    if (error instanceof EvalError) return interpreted(layout, isExact);
    throw error;
  }
}

/**
 * @param {Layout} layout
 * @param {Page} page
 */
export function builderFor(layout, { isExact }) {
  return layout.builders[Number(isExact)] ??= make(layout, isExact);
}

/**
 * The whole array is made last. Made first, it would grow old in a collection on the way, and then keep every row
 * alive through the minor collections after the caller has let go of it. That costs more than building the rows.
 * @param {Layout} layout
 * @param {Page[]} pages
 */
export function objectsOf(layout, pages) {
  /** @type {Row[][]} */
  const pieces = [];
  const { stride } = layout;
  for (const page of pages) {
    const build = builderFor(layout, page);
    for (let first = 0; first < page.rows; first += PIECE_ROWS_MAX) {
      const piece = new Array(Math.min(PIECE_ROWS_MAX, page.rows - first));
      for (let row = 0; row < piece.length; row++) piece[row] = build(page, HEADER_BYTES + (first + row) * stride);
      pieces.push(piece);
    }
  }
  return joined(pieces);
}

/**
 * @param {Row[][]} pieces
 * @returns {Row[]}
 */
function joined(pieces) {
  if (pieces.length <= 1) return pieces[0] ?? [];
  // `flat` is many times slower, and a call takes only so many arguments.
  if (pieces.length <= ARGUMENTS_MAX) return pieces[0].concat(...pieces.slice(1));
  return joined(pieces.splice(0, pieces.length >> 1)).concat(joined(pieces));
}
