// Frames: `length:u32 type:u8 payload`, where the length covers the type and the payload.

import { LIMIT_EXCEEDED, WindrowError, malformed, refusal } from './errors.js';
import { Writer } from './writer.js';

export const QUERY = 0x01;
export const RESULT = 0x02;
export const ERROR = 0x03;
export const BULK_OK = 0x05;
export const STREAM_COMMIT = 0x0b;
export const ACK = 0x0c;
export const HELLO = 0x20;
export const HELLO_OK = 0x21;
export const CHUNK = 0x23;
export const DONE = 0x24;
export const QUERY_ROWS = 0x25;
export const LAYOUT = 0x26;
export const ROW_BUFFER = 0x27;
export const LOAD_START = 0x28;
export const ABORT = 0x29;
export const LOCATE = 0x2a;
export const ROUTING = 0x2b;

const FRAME_BYTES_MAX = 64 << 20;
const HEADER_BYTES = 5;

/** @typedef {{ type: number, payload: Buffer }} Frame */

/**
 * The node would refuse a larger request too, and close the connection.
 * @param {number} bytes
 */
export function checkPayloadSize(bytes) {
  if (bytes + 1 > FRAME_BYTES_MAX) throw new WindrowError(LIMIT_EXCEEDED, 'the request is over 64 MiB');
}

/**
 * @param {number} type
 * @param {(payload: Writer) => unknown} [fill]
 */
export function encode(type, fill) {
  const writer = new Writer().i32(0).u8(type);
  fill?.(writer);
  const bytes = writer.finish();
  checkPayloadSize(bytes.length - HEADER_BYTES);
  bytes.writeUInt32LE(bytes.length - 4);
  return bytes;
}

/**
 * @param {Frame} frame
 * @param {number} type The one that is due.
 */
export function payloadOf(frame, type) {
  if (frame.type === type) return frame.payload;
  throw frame.type === ERROR ? refusal(frame.payload) : malformed(`a reply of the wrong type, ${frame.type}`);
}

/** @param {Buffer} payload Of a Done or a BulkOk. */
export function countIn(payload) {
  if (payload.length !== 8) throw malformed('a row count of the wrong size');
  return Number(payload.readBigUInt64LE());
}

/** Puts frames together from bytes that are cut anywhere. Each byte is copied once, to where it will be read. */
export class Splitter {
  #header = Buffer.alloc(HEADER_BYTES);
  #target = this.#header;
  #filled = 0;

  get isMidFrame() {
    return this.#filled > 0 || this.#target !== this.#header;
  }

  /**
   * @param {Buffer} bytes
   * @param {(frame: Frame) => void} found
   */
  feed(bytes, found) {
    for (let at = 0; at < bytes.length || this.#target.length === 0;) {
      const copied = bytes.copy(this.#target, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled < this.#target.length) return;
      this.#filled = 0;
      if (this.#target === this.#header) {
        const length = this.#header.readUInt32LE();
        if (length === 0 || length > FRAME_BYTES_MAX) throw malformed('something that is not a frame');
        this.#target = Buffer.allocUnsafe(length - 1);
      } else {
        found({ type: this.#header[4], payload: this.#target });
        this.#target = this.#header;
      }
    }
  }
}
