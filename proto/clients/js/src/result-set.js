// A result, whose cells are read where they lie in the buffers that the node sent.
//
// The getters are small enough for V8 to inline into the caller's loop; whatever is rare is in a method of its own.

import { AMBIGUOUS, BOOLEAN, BYTES, DATETIME, FLOAT64, INT32, INT64, JSONB, STRING } from './layout.js';
import { builderFor, objectsOf } from './objects.js';
import { HEADER_BYTES } from './page.js';

/** @typedef {number | string} ColumnKey */

const INTEGERS = (1 << INT32) | (1 << INT64);
const NUMBERS = INTEGERS | (1 << FLOAT64) | (1 << DATETIME);
const TEXTS = (1 << STRING) | (1 << JSONB);
const ANY = 0xff;
const NO_BYTES = new DataView(new ArrayBuffer(0));

/** V8 leaves out a call that has never been made, and then need not box the numbers that come in its place. */
function nothing() {
  return null;
}

/** @param {unknown} key */
function shown(key) {
  return typeof key === 'string' ? JSON.stringify(key) : `${String(key)}${typeof key === 'bigint' ? 'n' : ''}`;
}

export class ResultSet {
  #layout;
  #pages;
  /** The number of each page's first row, and then the length. */
  #firsts = [0];
  /** The page that was last read, with its rows from `#first` up to `#end`. */
  #page;
  #first = 0;
  #end = 0;
  // Of the layout and the page, and kept here to save the getters a step.
  #types;
  #offsets;
  #stride;
  #view = NO_BYTES;

  /**
   * @param {import('./layout.js').Layout} layout
   * @param {import('./page.js').Page[]} pages
   */
  constructor(layout, pages) {
    this.#layout = layout;
    this.#types = layout.types;
    this.#offsets = layout.offsets;
    this.#stride = layout.stride;
    this.#pages = pages;
    this.#page = pages[0];
    for (const [index, page] of pages.entries()) this.#firsts.push(this.#firsts[index] + page.rows);
    /** @readonly */
    this.length = this.#firsts[pages.length];
    /** @readonly */
    this.columns = layout.columns;
  }

  /** @type {(row: number, column: ColumnKey) => boolean} */
  isNull(row, column) {
    return this.#cell(row, this.#position(column, ANY, 'isNull')) < 0;
  }

  /** @type {(row: number, column: ColumnKey) => number | null} */
  getNumber(row, column) {
    const position = this.#position(column, NUMBERS, 'getNumber');
    const at = this.#cell(row, position);
    return at < 0 ? nothing() : this.#number(at, position);
  }

  /** @type {(row: number, column: ColumnKey) => number | null} */
  getInt32(row, column) {
    const position = this.#position(column, INTEGERS, 'getInt32');
    const at = this.#cell(row, position);
    if (at < 0) return null;
    const value = this.#number(at, position);
    if ((value | 0) !== value) throw this.#tooLarge(value, position, '32 bits');
    return value | 0;
  }

  /** @type {(row: number, column: ColumnKey) => bigint | null} */
  getBigInt(row, column) {
    const position = this.#position(column, INTEGERS, 'getBigInt');
    const at = this.#cell(row, position);
    if (at < 0) return null;
    const isExact = this.#page.isExact && this.#types[position] === INT64;
    return isExact ? this.#view.getBigInt64(at, true) : BigInt(this.#number(at, position));
  }

  /** @type {(row: number, column: ColumnKey) => boolean | null} */
  getBoolean(row, column) {
    const at = this.#cell(row, this.#position(column, 1 << BOOLEAN, 'getBoolean'));
    return at < 0 ? null : this.#view.getUint8(at) !== 0;
  }

  /** @type {(row: number, column: ColumnKey) => string | null} */
  getString(row, column) {
    const at = this.#cell(row, this.#position(column, TEXTS, 'getString'));
    return at < 0 ? null : this.#page.string(at);
  }

  /** @type {(row: number, column: ColumnKey) => Date | null} */
  getDate(row, column) {
    const at = this.#cell(row, this.#position(column, 1 << DATETIME, 'getDate'));
    return at < 0 ? null : this.#page.date(at);
  }

  /** @type {(row: number, column: ColumnKey) => Uint8Array | null} */
  getBytes(row, column) {
    const at = this.#cell(row, this.#position(column, 1 << BYTES, 'getBytes'));
    return at < 0 ? null : this.#page.copy(at);
  }

  /** @type {(row: number, column: ColumnKey) => any} */
  getJson(row, column) {
    const at = this.#cell(row, this.#position(column, 1 << JSONB, 'getJson'));
    return at < 0 ? null : JSON.parse(this.#page.string(at));
  }

  /** @param {number} row */
  get(row) {
    const start = this.#rowStart(row);
    return builderFor(this.#layout, this.#page)(this.#page, start);
  }

  *[Symbol.iterator]() {
    for (let row = 0; row < this.length; row++) yield this.get(row);
  }

  toArray() {
    return objectsOf(this.#layout, this.#pages);
  }

  /**
   * @param {ColumnKey} column
   * @param {number} accepted A bit for each type that the getter reads.
   * @param {string} getter
   */
  #position(column, accepted, getter) {
    const position = typeof column === 'number' ? column : this.#layout.positions.get(column) ?? -1;
    const type = this.#types[position];
    if (type === undefined || ((accepted >> type) & 1) === 0) throw this.#wrongColumn(column, position, getter);
    return position;
  }

  /**
   * Where a row starts in `#page`, which is turned to it.
   * @param {number} row
   */
  #rowStart(row) {
    if (typeof row !== 'number' || (row | 0) !== row || row < this.#first || row >= this.#end) this.#turnTo(row);
    return HEADER_BYTES + (row - this.#first) * this.#stride;
  }

  /**
   * Where a cell lies in `#page`, or -1 if it is NULL.
   * @param {number} row
   * @param {number} position
   */
  #cell(row, position) {
    const start = this.#rowStart(row);
    const isNull = this.#view.getUint8(start + (position >> 3)) & (1 << (position & 7));
    return isNull ? -1 : start + this.#offsets[position];
  }

  /**
   * @param {number} at
   * @param {number} position
   */
  #number(at, position) {
    const type = this.#types[position];
    if (type === INT32) return this.#view.getInt32(at, true);
    return type === INT64 && this.#page.isExact ? this.#narrowed(at, position) : this.#view.getFloat64(at, true);
  }

  /**
   * @param {number} at
   * @param {number} position
   */
  #narrowed(at, position) {
    const value = this.#view.getBigInt64(at, true);
    if (value > 2 ** 53 || value < -(2 ** 53)) throw this.#tooLarge(value, position, 'a number; use getBigInt');
    return Number(value);
  }

  /** @param {number} row */
  #turnTo(row) {
    if (!Number.isInteger(row) || row < 0 || row >= this.length) {
      throw new RangeError(`there is no row ${shown(row)} in a result of ${this.length}`);
    }
    let [low, high] = [0, this.#pages.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#firsts[middle + 1] <= row) low = middle + 1;
      else high = middle;
    }
    [this.#page, this.#first, this.#end] = [this.#pages[low], this.#firsts[low], this.#firsts[low + 1]];
    this.#view = this.#page.view;
  }

  /**
   * @param {ColumnKey} column
   * @param {number} position
   * @param {string} getter
   */
  #wrongColumn(column, position, getter) {
    const found = this.columns[position];
    if (found) return new TypeError(`${getter} cannot read column ${shown(found.name)}, of type ${found.type}`);
    const isRepeated = typeof column === 'string' && this.#layout.positions.get(column) === AMBIGUOUS;
    if (isRepeated) return new RangeError(`several columns are named ${shown(column)}; give a position`);
    return new RangeError(`there is no column ${shown(column)} among the result's ${this.columns.length}`);
  }

  /**
   * @param {number | bigint} value
   * @param {number} position
   * @param {string} room
   */
  #tooLarge(value, position, room) {
    return new RangeError(`${value}, in column ${shown(this.columns[position].name)}, does not fit ${room}`);
  }
}
