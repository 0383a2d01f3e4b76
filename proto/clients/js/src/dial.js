// Finds a host that answers, logs in, and sets the isolation.

import net from 'node:net';
import tls from 'node:tls';

import { Connection } from './connection.js';
import { CONNECTION_LOST, UNREACHABLE, WindrowError, messageOf, stateOf } from './errors.js';
import { ABORT, ACK, HELLO, HELLO_OK, LOCATE, QUERY, RESULT, ROUTING, encode, payloadOf } from './frames.js';
import { readRouting } from './routing.js';

const PROTOCOL_VERSION = 1;
/** Silence after which the system starts to ask whether the other machine is still there. */
const KEEP_ALIVE_MS = 30_000;

/** @typedef {import('./options.js').Settings} Settings */

/**
 * @param {import('./options.js').Address} address
 * @param {Settings['tls']} trust
 */
function socketTo({ host, port }, trust) {
  // Said outright, or NODE_TLS_REJECT_UNAUTHORIZED could switch the check off.
  const checks = { ...trust, rejectUnauthorized: true, servername: net.isIP(host) ? undefined : host };
  const socket = trust ? tls.connect({ host, port, ...checks }) : net.connect({ host, port });
  return socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
}

/**
 * @param {Settings} settings
 * @param {AbortSignal} signal Its reason is what the dial then fails with.
 * @param {{ isBackground?: boolean, clusterId?: string }} options Only a node with this id is sent the password.
 */
export async function dial(settings, signal, { isBackground = false, clusterId } = {}) {
  const { user, password, isolation } = settings;
  // Without a password, a request that does nothing tells a node from a port that only accepts.
  const greeting = password ? encode(HELLO, (out) => out.u16(PROTOCOL_VERSION).s16(user).s16(password)) : encode(ABORT);
  const opening = clusterId === undefined ? greeting : encode(LOCATE, (out) => out.s32(''));
  const failures = [];
  for (const address of settings.addresses) {
    if (signal.aborted) break;
    const socket = socketTo(address, settings.tls);
    const connection = new Connection(socket, settings.connectTimeout);
    connection.isBackground = isBackground;
    const stop = () => connection.close();
    signal.addEventListener('abort', stop);
    // The password waits until the certificate has been checked.
    socket.once(settings.tls ? 'secureConnect' : 'connect', () => connection.send(opening));
    try {
      if (clusterId !== undefined) {
        const routing = readRouting(payloadOf(await connection.receive(), ROUTING));
        if (routing.clusterId !== clusterId) throw new Error('it is of another cluster');
        connection.send(greeting);
      }
      payloadOf(await connection.receive(), password ? HELLO_OK : ACK);
      // Every connection gets it, so unlike a user's SET it ties the session to none.
      if (isolation !== null) {
        connection.send(encode(QUERY, (out) => out.bytes(Buffer.from(`SET windrow.isolation = ${isolation}`))));
        payloadOf(await connection.receive(), RESULT);
      }
      connection.timeout = settings.requestTimeout;
      return connection;
    } catch (error) {
      connection.close();
      // Every node of a cluster would say the same about a log-in.
      if (stateOf(error).startsWith('28')) throw error;
      const cause = stateOf(error) === CONNECTION_LOST ? /** @type {Error} */ (error).cause : error;
      const host = net.isIPv6(address.host) ? `[${address.host}]` : address.host;
      failures.push(`${host}:${address.port} (${messageOf(cause)})`);
    } finally {
      signal.removeEventListener('abort', stop);
    }
  }
  if (signal.aborted) throw signal.reason;
  throw new WindrowError(UNREACHABLE, `cannot connect to ${failures.join(', or to ')}`);
}
