// One RowBuffer, and the cells in it that take more than a load to read. `at` is always a place in its bytes.
//
//   buffer = row_count:u32 row_stride:u32 var_offset:u32 flags:u32 row* variable_bytes

import { isAscii } from 'node:buffer';

import { malformed } from './errors.js';

export const HEADER_BYTES = 16;
const EXACT_INTEGERS = 2;
/** Text is decoded this much at a time. A string that is cut from it keeps all of it alive, so it is small. */
const WINDOW_BYTES = 4096;

/** A run of one column's text. Decoding is a call out of JavaScript, which costs more than cutting many strings. */
export class Window {
  start = 0;
  end = 0;
  /** The bytes as Latin-1, so that their places are those of the characters. */
  text = '';
  isAscii = true;
}

export class Page {
  /**
   * @param {Buffer} bytes
   * @param {import('./layout.js').Layout} layout
   */
  constructor(bytes, { stride }) {
    if (bytes.length < HEADER_BYTES) throw malformed('a row buffer that is cut short');
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.rows = this.view.getInt32(0, true);
    this.variableStart = this.view.getInt32(8, true);
    this.isExact = (bytes[12] & EXACT_INTEGERS) !== 0;
    /** @type {Window[]} By column. */
    this.windows = [];
    const isSound = this.rows >= 0 && this.view.getUint32(4, true) === stride;
    if (!isSound || this.variableStart !== HEADER_BYTES + this.rows * stride || this.variableStart > bytes.length) {
      throw malformed('a row buffer that does not fit its layout');
    }
  }

  /** @param {number} at */
  string(at) {
    const start = this.#start(at);
    return this.bytes.toString('utf8', start, this.#end(at, start));
  }

  /**
   * As `string`, and faster when a column is read in order.
   * @param {number} at
   * @param {number} column
   */
  nextString(at, column) {
    const start = this.#start(at);
    const end = this.#end(at, start);
    const window = this.windows[column] ??= new Window();
    if (start < window.start || end > window.end) {
      if (end - start > WINDOW_BYTES / 8) return this.bytes.toString('utf8', start, end);
      this.#move(window, start);
    }
    if (!window.isAscii) {
      for (let byte = start; byte < end; byte++) {
        if (this.bytes[byte] > 0x7f) return this.bytes.toString('utf8', start, end);
      }
    }
    return window.text.slice(start - window.start, end - window.start);
  }

  /** @param {number} at */
  copy(at) {
    const start = this.#start(at);
    return new Uint8Array(this.bytes.subarray(start, this.#end(at, start)));
  }

  /** @param {number} at */
  date(at) {
    // Date would round towards 1970, and so into the next millisecond for earlier times.
    return new Date(Math.floor(this.view.getFloat64(at, true)));
  }

  /** @param {number} at */
  #start(at) {
    return this.variableStart + this.view.getUint32(at, true);
  }

  /**
   * @param {number} at
   * @param {number} start
   */
  #end(at, start) {
    const end = start + this.view.getUint32(at + 4, true);
    if (end > this.bytes.length) throw malformed('a value that lies outside its row buffer');
    return end;
  }

  /**
   * @param {Window} window
   * @param {number} start
   */
  #move(window, start) {
    const bytes = this.bytes.subarray(start, start + WINDOW_BYTES);
    window.start = start;
    window.end = start + bytes.length;
    window.text = bytes.toString('latin1');
    window.isAscii = isAscii(bytes);
  }
}
