// What a call can fail with.

export const UNREACHABLE = '08001';
export const SESSION_LOST = '08003';
export const CONNECTION_LOST = '08006';
export const PROTOCOL_VIOLATION = '08P01';
export const OUTCOME_UNKNOWN = '40003';
export const LIMIT_EXCEEDED = '54000';
export const NOT_NOW = '55000';
export const TIMED_OUT = '57014';
export const UNAVAILABLE = '57P03';

export class WindrowError extends Error {
  /**
   * @param {string} sqlstate
   * @param {string} message
   * @param {unknown} [cause]
   */
  constructor(sqlstate, message, cause) {
    super(message, cause === undefined ? undefined : { cause });
    /** @readonly */
    this.sqlstate = sqlstate;
  }
}
WindrowError.prototype.name = 'WindrowError';

/** @param {Buffer} payload Of an Error frame. */
export function refusal(payload) {
  const text = payload.toString();
  const hasState = /^[0-9A-Z]{5} /.test(text);
  return hasState ? new WindrowError(text.slice(0, 5), text.slice(6)) : new WindrowError(PROTOCOL_VIOLATION, text);
}

/** @param {string} what */
export function malformed(what) {
  return new WindrowError(PROTOCOL_VIOLATION, `the node sent ${what}`);
}

/** @param {unknown} cause Why no answer came to a request that may have stored something. */
export function outcomeUnknown(cause) {
  return new WindrowError(OUTCOME_UNKNOWN, `the write may or may not have been stored: ${messageOf(cause)}`, cause);
}

/** @param {unknown} error */
export function stateOf(error) {
  return error instanceof WindrowError ? error.sqlstate : '';
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function messageOf(error) {
  // A name with several addresses fails with one error for each, and no message of its own.
  if (error instanceof AggregateError) return error.errors.map(messageOf).join(', ');
  return error instanceof Error ? error.message.trim() : String(error);
}
