// A statement and its parameters, as a QueryRows frame.

import { LIMIT_EXCEEDED, WindrowError } from './errors.js';
import { QUERY_ROWS, encode } from './frames.js';
import { checkOptions } from './options.js';
import { checkedText, kindOf, placed, textOf } from './values.js';

const EXACT_INTEGERS = 1;
const LAYOUT_ONLY = 2;
const [NULL_TAG, INTEGER_TAG, DOUBLE_TAG, TEXT_TAG, BOOLEAN_TAG] = [0, 1, 2, 3, 4];
const PARAMETERS_MAX = 0xffff;

/** @typedef {{ sql: string, frame: Buffer }} Request `sql` is what will run, and so empty if nothing does. */

/**
 * @param {import('./writer.js').Writer} out
 * @param {any} value
 */
function putValue(out, value) {
  const kind = value === null ? null : kindOf(value);
  if (kind === null) out.u8(NULL_TAG);
  else if (kind === 'integer') out.u8(INTEGER_TAG).i64(BigInt(value));
  else if (kind === 'double') out.u8(DOUBLE_TAG).f64(value);
  else if (kind === 'boolean') out.u8(BOOLEAN_TAG).u8(Number(value));
  // A Date too: the tag for timestamps begins in 1970, and would also pass for a whole number.
  else out.u8(TEXT_TAG).s32(textOf(value, kind));
}

/**
 * @param {number} flags
 * @param {string} sql
 * @param {readonly unknown[]} parameters
 */
function frameFor(flags, sql, parameters) {
  if (!Array.isArray(parameters)) throw new TypeError('the parameters must be an array');
  if (parameters.length > PARAMETERS_MAX) {
    throw new WindrowError(LIMIT_EXCEEDED, `a statement has at most ${PARAMETERS_MAX} parameters`);
  }
  return encode(QUERY_ROWS, (out) => {
    out.u8(flags).i32(0).s32(checkedText(sql, 'the SQL')).u16(parameters.length);
    for (const [index, value] of parameters.entries()) {
      try {
        putValue(out, value);
      } catch (error) {
        throw placed(error, `parameter $${index + 1}`);
      }
    }
  });
}

/**
 * @param {string} sql
 * @param {readonly unknown[]} [parameters]
 * @param {import('../types/windrow.js').QueryOptions} [options]
 * @returns {Request}
 */
export function toRun(sql, parameters = [], options = {}) {
  checkOptions(options, ['bigint']);
  return { sql, frame: frameFor(options.bigint ? EXACT_INTEGERS : 0, sql, parameters) };
}

/**
 * @param {string} sql
 * @returns {Request}
 */
export function toDescribe(sql) {
  return { sql: '', frame: frameFor(LAYOUT_ONLY, sql, []) };
}
