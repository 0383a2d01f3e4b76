// JavaScript's values as the node takes them. What would arrive as another value is refused.

import { types } from 'node:util';

/** @typedef {'boolean' | 'integer' | 'double' | 'text' | 'timestamp' | 'bytes' | 'json'} Kind */

/** The years 1 to 9999, in milliseconds since 1970. */
const [EARLIEST, LATEST] = [-62_135_596_800_000, 253_402_300_799_999];
/** The node's limit. It also ends the walk of an object that contains itself. */
const JSON_DEPTH_MAX = 100;

/**
 * @param {unknown} text
 * @param {string} what
 */
export function checkedText(text, what) {
  if (typeof text !== 'string') throw new TypeError(`${what} must be a string`);
  if (!(/** @type {any} */ (text).isWellFormed())) throw new TypeError(`${what} has a lone surrogate`);
  return text;
}

/** @param {object} value */
function isPlain(value) {
  // Not a comparison with Object.prototype, of which each realm has its own.
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null || Array.isArray(value);
}

/** @param {any} value */
function describe(value) {
  if (value === undefined || typeof value === 'number') return String(value);
  return typeof value === 'object' ? `an instance of ${value.constructor?.name}` : `a ${typeof value}`;
}

/**
 * @param {unknown} value Not null.
 * @returns {Kind}
 */
export function kindOf(value) {
  if (typeof value === 'string') return 'text';
  if (typeof value === 'number') return Number.isSafeInteger(value) && !Object.is(value, -0) ? 'integer' : 'double';
  if (typeof value === 'boolean') return 'boolean';
  // Its digits may still fit a NUMERIC.
  if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value ? 'integer' : 'text';
  if (types.isDate(value)) return 'timestamp';
  if (types.isUint8Array(value)) return 'bytes';
  if (typeof value === 'object' && value !== null && isPlain(value)) return 'json';
  throw new TypeError(`${describe(value)} has no SQL value${value === undefined ? '; NULL is null' : ''}`);
}

/**
 * PostgreSQL's text for a value.
 * @param {any} value
 * @param {Kind} kind
 * @returns {string}
 */
export function textOf(value, kind) {
  switch (kind) {
    case 'text':
      return checkedText(String(value), 'the string');
    case 'double':
      if (value === 0) return '-0';
      // Past 2^53 the shortest digits that read back as this double are those of another integer.
      return Number.isInteger(value) && Math.abs(value) <= 2 ** 63 ? String(BigInt(value)) : String(value);
    case 'timestamp':
      if (value.getTime() >= EARLIEST && value.getTime() <= LATEST) return value.toISOString();
      throw new TypeError('the Date is invalid, or outside the years 1 to 9999');
    case 'bytes':
      return `\\x${Buffer.from(value.buffer, value.byteOffset, value.length).toString('hex')}`;
    case 'json':
      return jsonOf(value, 0);
    default:
      return String(value);
  }
}

/**
 * As JSON.stringify, which however drops undefined, turns NaN into null and a Map into `{}`, and refuses a bigint.
 * @param {any} value
 * @param {number} depth
 * @returns {string}
 */
function jsonOf(value, depth) {
  if (value === null || typeof value === 'boolean' || typeof value === 'bigint' || Number.isFinite(value)) {
    return String(value);
  }
  if (typeof value === 'string') return JSON.stringify(checkedText(value, 'a string in the JSON'));
  if (types.isDate(value)) return `"${textOf(value, 'timestamp')}"`;
  if (typeof value !== 'object' || !isPlain(value)) throw new TypeError(`JSON cannot hold ${describe(value)}`);
  if (depth === JSON_DEPTH_MAX) throw new TypeError(`the JSON is circular, or nested more than ${depth} deep`);
  if (Array.isArray(value)) return `[${Array.from(value, (item) => jsonOf(item, depth + 1)).join()}]`;
  return `{${Object.keys(value).map((key) => `${jsonOf(key, depth)}:${jsonOf(value[key], depth + 1)}`).join()}}`;
}

/**
 * Says where a refused value was.
 * @param {unknown} error
 * @param {string} place
 */
export function placed(error, place) {
  return error instanceof TypeError ? new TypeError(`${place}: ${error.message}`) : error;
}
