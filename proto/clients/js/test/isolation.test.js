// The option `isolation`, which every connection gets as it is opened.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { ERROR, HELLO, LAYOUT, QUERY, RESULT } from '../src/frames.js';
import { connect } from '../src/index.js';
import { one, open, startNode } from './support/nodes.js';
import { startRelay } from './support/relay.js';
import { createTable, relayedCluster, stopClock, warmUp } from './support/routes.js';

const { host } = await startNode();
const SET = 'SET windrow.isolation = postgres';
const SETTING = "SELECT current_setting('windrow.isolation') AS isolation";

test('it holds on the first connection, a second and a new one', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, { hosts: relay.host, isolation: 'postgres' });
  assert.equal(await one(db, SETTING), 'postgres');
  // After a user's SET, this read would not be sent again.
  relay.failOnce(LAYOUT, 'cut');
  assert.equal(await one(db, SETTING), 'postgres');
  await relay.cutAll();
  assert.equal(await one(db, SETTING), 'postgres');
  for await (const { isolation } of db.cursor(`${SETTING} FROM generate_series(1, 1000000000000000)`)) {
    assert.deepEqual([isolation, await one(db, SETTING)], ['postgres', 'postgres']);
    break;
  }
  assert.deepEqual([relay.connections, relay.count(QUERY, SET)], [4, 4]);
});

test('it follows the log-in, and overrides the node until a reset', async (t) => {
  const node = await startNode(t, { env: { WINDROW_PASSWORD: 'secret', WINDROW_ISOLATION: 'postgres' } });
  for (const reset of ['RESET ALL', 'DISCARD ALL']) {
    const relay = await startRelay(t, node.host);
    const db = await open(t, { hosts: relay.host, password: 'secret', isolation: 'snapshot' });
    assert.deepEqual(relay.requests.map(({ type }) => type), [HELLO, QUERY]);
    assert.equal(await one(db, SETTING), 'snapshot');
    await db.query(reset);
    assert.equal(await one(db, SETTING), 'postgres');
  }
});

test('reads go to other nodes, which have it too', async (t) => {
  const cluster = await relayedCluster(t, host);
  const db = await open(t, { hosts: cluster.home.host, isolation: 'postgres' });
  await warmUp(db, await createTable(db, 'items'), cluster, stopClock(t));
  // A statement that reads the setting is never routed, so the frames have to show it.
  assert.deepEqual(cluster.relays.map((relay) => relay.count(QUERY, SET)), [1, 1, 1]);
});

test('a host that refuses it is not used', async (t) => {
  const relay = await startRelay(t, host);
  const refusal = { type: ERROR, payload: Buffer.from('42704 no such setting') };
  relay.onReply = (frame) => frame.type === RESULT && Object.assign(frame, refusal);
  const connecting = connect({ hosts: relay.host, isolation: 'postgres' });
  await assert.rejects(connecting, { sqlstate: '08001', message: /no such setting/ });
});

test('nothing is sent without it, or for a bad value', async (t) => {
  const relay = await startRelay(t, host);
  const refusal = { name: 'TypeError', message: 'isolation must be one of snapshot, postgres' };
  for (const isolation of ['', 'serializable', 'POSTGRES', 'postgres; SELECT 1', false, ['postgres']]) {
    await assert.rejects(connect({ hosts: relay.host, isolation }), refusal);
  }
  assert.equal(await one(await open(t, relay.host), SETTING), 'snapshot');
  assert.deepEqual([relay.connections, relay.count(QUERY)], [1, 0]);
});
