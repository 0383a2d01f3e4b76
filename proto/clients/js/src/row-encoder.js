// Gathers a load's rows into SCBF row groups.
//
// A stream's types are fixed at its start, while any row may bring a value of another kind. So every column goes as
// text, which the node casts. Only a table that the load creates needs types, and takes them from the first group.

import { putCells, putEnd, putHeader } from './scbf.js';
import { checkedText, kindOf, placed, textOf } from './values.js';
import { Writer } from './writer.js';

const GROUP_ROWS_MAX = 16_384;
const GROUP_BYTES_MAX = 2 << 20;
/** What a cell counts for besides its text, so that NULLs are bounded too. */
const CELL_BYTES = 8;

/**
 * @typedef {import('./values.js').Kind} Kind
 * @typedef {object} Column
 * @property {string} name
 * @property {Kind | null} kind Null until a value has given one.
 * @property {boolean} hasLongInteger One that a double would round.
 * @property {(string | null)[]} texts
 */

export class RowEncoder {
  /** @type {Column[] | null} */
  #columns = null;
  #hasNames;
  #createsTable;
  #isHeaderSent = false;
  #rows = 0;
  #groupRows = 0;
  #groupBytes = 0;

  /**
   * @param {readonly string[] | undefined} names
   * @param {boolean} createsTable
   */
  constructor(names, createsTable) {
    this.#createsTable = createsTable;
    this.#hasNames = names !== undefined;
    if (names !== undefined) this.#name(names);
  }

  /** False while neither a row nor the caller has named the columns. */
  get hasColumns() {
    return this.#columns !== null;
  }

  get isFull() {
    return this.#groupRows >= GROUP_ROWS_MAX || this.#groupBytes >= GROUP_BYTES_MAX;
  }

  /**
   * Nothing of the row is kept but text, so the caller may reuse it.
   * @param {any} row
   */
  push(row) {
    this.#rows++;
    const isArray = Array.isArray(row);
    if (typeof row !== 'object' || row === null || (isArray && !this.#hasNames)) {
      throw new TypeError(`row ${this.#rows} must be an object, or an array if the columns option is given`);
    }
    const columns = this.#columns ?? this.#name(Object.keys(row));
    if (isArray && row.length !== columns.length) {
      throw new TypeError(`row ${this.#rows} has ${row.length} values for ${columns.length} columns`);
    }
    if (!this.#hasNames && Object.keys(row).length > columns.length) {
      const extra = Object.keys(row).find((key) => !columns.some(({ name }) => name === key));
      throw new TypeError(`row ${this.#rows} has the key ${JSON.stringify(extra)}, which the first row lacks`);
    }
    for (let index = 0; index < columns.length; index++) {
      const { name } = columns[index];
      try {
        // A row without the key must not give what every object inherits, such as `__proto__`.
        this.#add(columns[index], isArray ? row[index] : Object.hasOwn(row, name) ? row[name] : undefined);
      } catch (error) {
        throw placed(error, `row ${this.#rows}, column ${JSON.stringify(name)}`);
      }
    }
    this.#groupRows++;
  }

  /**
   * The stream's next bytes.
   * @param {boolean} isLast
   */
  take(isLast) {
    const out = new Writer();
    const columns = (this.#columns ?? []).map((column) => Object.assign(column, { kind: column.kind ?? 'text' }));
    if (!this.#isHeaderSent) putHeader(out, columns);
    if (this.#groupRows > 0) {
      out.i32(this.#groupRows);
      for (const { kind, texts } of columns) putCells(out, kind, texts.splice(0));
    }
    if (isLast) putEnd(out);
    [this.#isHeaderSent, this.#groupRows, this.#groupBytes] = [true, 0, 0];
    return out.finish();
  }

  /** @param {readonly string[]} names */
  #name(names) {
    if (!Array.isArray(names) || names.length === 0) throw new TypeError('a load needs a list of one or more columns');
    this.#columns = Array.from(names, (name) => (
      { name: checkedText(name, "a column's name"), kind: null, hasLongInteger: false, texts: [] }
    ));
    return this.#columns;
  }

  /**
   * @param {Column} column
   * @param {unknown} value
   */
  #add(column, value) {
    let text = null;
    if (value !== null) {
      const kind = kindOf(value);
      text = textOf(value, kind);
      if (this.#createsTable) this.#widen(column, kind, value);
    }
    column.texts.push(text);
    this.#groupBytes += CELL_BYTES + (text === null ? 0 : text.length);
  }

  /**
   * @param {Column} column
   * @param {Kind} kind
   * @param {unknown} value
   */
  #widen(column, kind, value) {
    column.hasLongInteger ||= kind === 'integer' && !Number.isSafeInteger(Number(value));
    const kinds = [column.kind ?? kind, kind];
    const areDoubles = kinds.includes('integer') && kinds.includes('double') && !column.hasLongInteger;
    const wider = kinds[0] === kind ? kind : areDoubles ? 'double' : 'text';
    if (this.#isHeaderSent && wider !== column.kind) {
      throw new TypeError(`the first rows made it ${column.kind}, and this is ${kind}; create the table first`);
    }
    column.kind = wider;
  }
}
