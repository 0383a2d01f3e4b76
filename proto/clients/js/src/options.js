// Checks the options of calls, and fills in those of `connect`.

import { readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';

import { checkedText } from './values.js';

const FRAME_PORT = 5050;
const CONNECT_TIMEOUT_MS = 5000;
const REQUEST_TIMEOUT_MS = 600_000;
/** Node's timers fire at once when given more. */
const TIMEOUT_MS_MAX = 2 ** 31 - 1;
const CONNECT_OPTIONS = ['hosts', 'user', 'password', 'tls', 'connectTimeout', 'requestTimeout', 'direct', 'isolation'];
const DIRECT = ['nothing', 'reads', 'readsAndWrites'];
const ISOLATIONS = /** @type {const} */ (['snapshot', 'postgres']);

/**
 * @typedef {import('../types/windrow.js').Hosts} Hosts
 * @typedef {import('../types/windrow.js').ConnectOptions} ConnectOptions
 * @typedef {{ host: string, port: number }} Address
 * @typedef {object} Settings
 * @property {Address[]} addresses
 * @property {string} user
 * @property {string} password Empty for none.
 * @property {{ ca?: string } | null} tls
 * @property {number} connectTimeout
 * @property {number} requestTimeout
 * @property {NonNullable<ConnectOptions['direct']>} direct
 * @property {typeof ISOLATIONS[number] | null} isolation Null for the node's own.
 */

/**
 * Refuses unknown options: a misspelt `tls` or `id` would silently take a safeguard away.
 * @param {object} options
 * @param {string[]} known
 */
export function checkOptions(options, known) {
  if (typeof options !== 'object' || options === null) throw new TypeError('the options must be an object');
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw new TypeError(`there is no option ${JSON.stringify(unknown)}, only ${known.join(', ')}`);
  }
}

/**
 * @param {Hosts | ConnectOptions} given
 * @returns {Settings}
 */
export function settingsFrom(given) {
  const isList = typeof given === 'string' || Array.isArray(given);
  const options = /** @type {ConnectOptions} */ (isList ? { hosts: given } : given);
  checkOptions(options, CONNECT_OPTIONS);
  const { hosts = '127.0.0.1', user = 'windrow', password = process.env.WINDROW_PASSWORD ?? '' } = options;
  const list = typeof hosts === 'string' ? hosts.split(',') : hosts;
  if (!Array.isArray(list) || list.length === 0) throw new TypeError('hosts must name at least one HOST[:PORT]');
  const direct = options.direct ?? 'reads';
  if (!DIRECT.includes(direct)) throw new TypeError(`direct must be one of ${DIRECT.join(', ')}`);
  const isolation = options.isolation ?? null;
  if (isolation !== null && !ISOLATIONS.includes(isolation)) {
    throw new TypeError(`isolation must be one of ${ISOLATIONS.join(', ')}`);
  }
  return {
    addresses: list.map(addressFrom),
    user: checkedText(user, 'the user'),
    password: checkedText(password, 'the password'),
    tls: tlsFrom(options.tls),
    connectTimeout: milliseconds(options.connectTimeout ?? CONNECT_TIMEOUT_MS, 'connectTimeout'),
    requestTimeout: milliseconds(options.requestTimeout ?? REQUEST_TIMEOUT_MS, 'requestTimeout'),
    direct,
    isolation,
  };
}

/**
 * @param {string} given
 * @param {number} index
 * @returns {Address}
 */
export function addressFrom(given, index) {
  const text = checkedText(given, 'a host').trim();
  if (isIPv6(text)) return { host: text, port: FRAME_PORT };
  const [, bracketed, name, digits = FRAME_PORT] = /^(?:\[(.+)\]|([^\s:/@[\]]+))(?::(\d+))?$/.exec(text) ?? [];
  const port = Number(digits);
  if (!(name || isIPv6(bracketed ?? '')) || port < 1 || port > 65535) {
    // The text is not shown, since it may be a URL with a password in it.
    throw new TypeError(`host ${index + 1} is not of the form HOST[:PORT]`);
  }
  return { host: name ?? bracketed, port };
}

/** @param {ConnectOptions['tls']} tls */
function tlsFrom(tls) {
  if (typeof tls === 'boolean') return tls ? {} : null;
  const file = process.env.WINDROW_TLS_CA;
  if (tls === undefined && !file) return null;
  if (tls !== undefined) checkOptions(tls, ['ca']);
  const ca = tls ? tls.ca : readFileSync(/** @type {string} */ (file), 'utf8');
  // Node takes an empty `ca` to mean its own authorities.
  if (typeof ca !== 'string' || !ca.includes('-----BEGIN ')) {
    throw new TypeError(`${tls ? 'tls.ca must be a string with' : `${file} must hold`} a certificate in PEM form`);
  }
  return { ca };
}

/**
 * @param {number} value
 * @param {string} name
 */
function milliseconds(value, name) {
  if (value === Infinity || (typeof value === 'number' && value > 0 && value <= TIMEOUT_MS_MAX)) return value;
  throw new RangeError(`${name} must be above 0 and at most ${TIMEOUT_MS_MAX} milliseconds, or Infinity`);
}
