// Where each column lies in a row, and a cache of that by the Layout's bytes.
//
//   layout = column_count:u16 row_stride:u32 (name:s16 type:u8 offset:u32 nullable:u8)*

import { malformed } from './errors.js';

export const BOOLEAN = 0;
export const INT32 = 1;
export const INT64 = 2;
export const FLOAT64 = 3;
export const STRING = 4;
export const DATETIME = 5;
export const BYTES = 6;
export const JSONB = 7;

const NAMES = /** @type {const} */ (['boolean', 'int32', 'int64', 'float64', 'string', 'datetime', 'bytes', 'json']);
const WIDTHS = [1, 4, 8, 8, 8, 8, 8, 8];

const CACHED_LAYOUTS_MAX = 256;
/** Of the Layouts as they were sent. What is derived from one is in proportion. */
const CACHED_BYTES_MAX = 1 << 20;

/** In `Layout.positions`, a name that several columns have. */
export const AMBIGUOUS = -1;

export class Layout {
  /** @param {Buffer} bytes */
  constructor(bytes) {
    if (bytes.length < 6) throw malformed('a layout that is cut short');
    const count = bytes.readUInt16LE(0);
    this.stride = bytes.readUInt32LE(2);
    this.types = new Uint8Array(count);
    /** Counted from the start of the row, and so past its bitmap. */
    this.offsets = new Int32Array(count);
    /** @type {Map<string, number>} */
    this.positions = new Map();
    /** @type {import('./objects.js').Builder[]} Made when first needed: one for numbers, one for exact integers. */
    this.builders = [];
    const columns = [];
    for (let column = 0, at = 6; column < count; column++) {
      const end = at + 2 > bytes.length ? Infinity : at + 2 + bytes.readUInt16LE(at);
      if (end + 6 > bytes.length) throw malformed('a layout that is cut short');
      const [name, type] = [bytes.toString('utf8', at + 2, end), bytes[end]];
      const offset = Math.ceil(count / 8) + bytes.readUInt32LE(end + 1);
      if (type >= NAMES.length) throw malformed(`a column of the unknown type ${type}`);
      if (offset + WIDTHS[type] > this.stride) throw malformed('a column that lies outside its row');
      this.types[column] = type;
      this.offsets[column] = offset;
      this.positions.set(name, this.positions.has(name) ? AMBIGUOUS : column);
      columns.push(Object.freeze({ name, type: NAMES[type] }));
      at = end + 6;
    }
    // Frozen, since every result with these columns shares them.
    this.columns = Object.freeze(columns);
  }
}

/** @type {Map<string, Layout>} The least recently used first. */
const cache = new Map();
let cachedBytes = 0;

/** @param {Buffer} bytes */
export function layoutOf(bytes) {
  const key = bytes.toString('latin1');
  const layout = cache.get(key) ?? new Layout(bytes);
  if (!cache.delete(key)) cachedBytes += key.length;
  cache.set(key, layout);
  while (cache.size > CACHED_LAYOUTS_MAX || cachedBytes > CACHED_BYTES_MAX) {
    const [oldest] = cache.keys();
    cache.delete(oldest);
    cachedBytes -= oldest.length;
  }
  return layout;
}
