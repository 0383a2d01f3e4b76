// The calls that a user makes.

import { Answer } from './answer.js';
import { Cursor } from './cursor.js';
import { load } from './load.js';
import { toDescribe, toRun } from './request.js';

/**
 * @typedef {readonly import('../types/windrow.js').Value[]} Values
 * @typedef {import('../types/windrow.js').QueryOptions} QueryOptions
 * @typedef {import('../types/windrow.js').Rows} Rows
 */

export class Client {
  #session;

  /** @param {import('./session.js').Session} session */
  constructor(session) {
    this.#session = session;
  }

  /**
   * @param {string} sql
   * @param {Values} [parameters]
   * @param {QueryOptions} [options]
   */
  async query(sql, parameters, options) {
    return this.#whole(toRun(sql, parameters, options));
  }

  /**
   * @param {string} sql
   * @param {Values} [parameters]
   * @param {QueryOptions} [options]
   */
  cursor(sql, parameters, options) {
    return new Cursor(this.#session, toRun(sql, parameters, options));
  }

  /**
   * Nodes keep plans by their text, so a statement holds nothing that a connection could lose.
   * @param {string} sql
   * @returns {Promise<import('../types/windrow.js').Statement>}
   */
  async prepare(sql) {
    const { columns } = await this.#whole(toDescribe(sql));
    return Object.freeze({ columns, query: this.query.bind(this, sql), cursor: this.cursor.bind(this, sql) });
  }

  /**
   * @param {string} table
   * @param {Rows | (() => Rows)} rows
   * @param {import('../types/windrow.js').LoadOptions} [options]
   */
  async load(table, rows, options = {}) {
    return load(this.#session, table, rows, options);
  }

  async close() {
    this.#session.close();
  }

  /** @param {import('./request.js').Request} request */
  async #whole({ sql, frame }) {
    const lease = await this.#session.lease(sql, false);
    try {
      const answer = await Answer.to(this.#session, lease, frame);
      return await answer.whole();
    } finally {
      this.#session.release(lease);
    }
  }
}
