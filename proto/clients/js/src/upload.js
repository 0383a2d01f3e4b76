// The frames of one attempt at a load, of which a few may be on their way at once.

import { outcomeUnknown } from './errors.js';
import { ABORT, ACK, BULK_OK, CHUNK, ERROR, STREAM_COMMIT, countIn, encode, payloadOf } from './frames.js';

const CHUNK_BYTES_MAX = 4 << 20;
const UNANSWERED_MAX = 4;

export class Upload {
  #lease;
  #unanswered = 0;

  /** @param {import('./session.js').Lease} lease */
  constructor(lease) {
    this.#lease = lease;
  }

  /** @param {Buffer} frame A LoadStart. */
  async start(frame) {
    this.#lease.outcome = null;
    this.#send(frame);
    await this.drain();
  }

  /** @param {Buffer} bytes */
  async write(bytes) {
    for (let at = 0; at < bytes.length; at += CHUNK_BYTES_MAX) {
      await this.#acknowledged(UNANSWERED_MAX - 1);
      this.#send(encode(CHUNK, (out) => out.bytes(bytes.subarray(at, at + CHUNK_BYTES_MAX))));
    }
  }

  /** Returns once the node has accepted all that was sent. */
  async drain() {
    await this.#acknowledged(0);
  }

  /** Call after `drain`. */
  async commit() {
    const lease = this.#lease;
    const wasConnected = lease.connection.isIdle;
    this.#send(encode(STREAM_COMMIT));
    try {
      const reply = await this.#receive();
      if (reply.type === ERROR) lease.outcome = lease.prospect.refused;
      const count = countIn(payloadOf(reply, BULK_OK));
      lease.outcome = lease.prospect.done;
      return count;
    } catch (error) {
      const mayBeStored = wasConnected && lease.outcome === null && !lease.prospect.done.transaction;
      throw mayBeStored ? outcomeUnknown(error) : error;
    }
  }

  /** Drops the load, and keeps the connection if it still works. */
  async abort() {
    const lease = this.#lease;
    if (lease.outcome !== null) return;
    this.#send(encode(ABORT));
    try {
      while (this.#unanswered > 1) await this.#receive();
      payloadOf(await this.#receive(), ACK);
      lease.outcome = lease.prospect.refused;
    } catch {
      // Without an outcome the connection is closed, which drops the load as well.
    }
  }

  /** @param {Buffer} frame */
  #send(frame) {
    this.#lease.connection.send(frame);
    this.#unanswered++;
  }

  #receive() {
    this.#unanswered--;
    return this.#lease.connection.receive();
  }

  /** @param {number} unanswered How many frames may stay so. */
  async #acknowledged(unanswered) {
    while (this.#unanswered > unanswered) payloadOf(await this.#receive(), ACK);
  }
}
