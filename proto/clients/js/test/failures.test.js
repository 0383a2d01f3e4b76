// Nodes that die or fall silent, and connections that are cut at the worst moment.

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';

import { BULK_OK, DONE, LAYOUT, LOAD_START, QUERY_ROWS } from '../src/frames.js';
import { connect } from '../src/index.js';
import { collect, one, open, startNode } from './support/nodes.js';
import { listen, startRelay } from './support/relay.js';

const { host } = await startNode();
const ENDLESS = 'SELECT * FROM generate_series(1, 1000000000000000)';

/** A client behind a relay, and a keyless table, in which a write that was repeated would show. */
async function setUp(t, table) {
  const [relay, direct] = [await startRelay(t, host), await open(t, host)];
  await direct.query(`CREATE TABLE ${table} (n INT) WITH (shards = 1)`);
  return { relay, db: await open(t, relay.host), count: () => one(direct, `SELECT count(*) FROM ${table}`) };
}

test('a node killed mid-result gives an error, and the next call goes to the next host', async (t) => {
  const doomed = await startNode(t);
  const relay = await startRelay(t, doomed.host);
  const [db, other] = [await open(t, [doomed.host, host]), await open(t, [relay.host, host])];
  await db.query('CREATE VIEW only_here AS SELECT 1');
  const batches = db.cursor(ENDLESS).batches()[Symbol.asyncIterator]();
  assert.ok((await batches.next()).value.length > 0);
  relay.onReply = ({ type }) => type !== LAYOUT && doomed.kill();
  await assert.rejects(other.query(ENDLESS), { sqlstate: '08006' });
  await assert.rejects(collect(batches), { sqlstate: '08006' });
  await assert.rejects(db.query('SELECT * FROM only_here'), { sqlstate: '42P01' });
  assert.equal(await one(other, 'SELECT 7'), 7);
});

test('a result that lacks only its end is an error', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, relay.host);
  for (const read of [() => db.query('SELECT 1'), () => collect(db.cursor('SELECT 1'))]) {
    relay.failOnce(DONE, 'cut');
    await assert.rejects(read(), { sqlstate: '08006' });
  }
});

test('hosts that hang up, say nothing or speak another protocol are passed over', async (t) => {
  const rude = await listen(t, (socket) => socket.end());
  const silent = await listen(t, () => {});
  const web = await listen(t, (socket) => socket.write('HTTP/1.1 400 Bad Request\r\n\r\n'));
  const hosts = [rude.host, silent.host, web.host];
  const message = /closed it\), or to .*did not answer in 1000 ms\), or to .*not a frame/;
  const [db] = await Promise.all([
    open(t, { hosts: [...hosts, host].join(', '), connectTimeout: 1000 }),
    assert.rejects(connect({ hosts, connectTimeout: 1000 }), { sqlstate: '08001', message }),
  ]);
  assert.equal(await one(db, 'SELECT 7'), 7);
});

test('a SELECT that got no answer is sent once more, and no more', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, relay.host);
  relay.failOnce(LAYOUT, 'cut');
  assert.equal(await one(db, '/* first */ SELECT 7'), 7);
  relay.failOnce(LAYOUT, 'cut');
  assert.deepEqual(await collect(db.cursor('SELECT 8 AS n')), [{ n: 8 }]);
  relay.onReply = ({ type }) => type === LAYOUT && 'cut';
  await assert.rejects(db.query('SELECT 9'), { sqlstate: '08006' });
  assert.equal(relay.count(QUERY_ROWS, 'SELECT 9'), 2);
});

test('a write whose answer is lost is not repeated', async (t) => {
  const { relay, db, count } = await setUp(t, 'once');
  const insert = 'INSERT INTO once VALUES (1)';
  const writes = [
    insert, `SELECT ';'; ${insert}`, `/* SELECT */ ${insert} RETURNING n`, `WITH w AS (SELECT 1) ${insert}`,
    `BEGIN; ${insert}; COMMIT`,
  ];
  for (const [index, sql] of writes.entries()) {
    relay.failOnce(LAYOUT, 'cut');
    await assert.rejects(db.query(sql), { sqlstate: '40003' });
    assert.deepEqual([await count(), relay.count(QUERY_ROWS, insert)], [index + 1, index + 1]);
  }
});

test('a call times out, is not repeated, and leaves the client usable', async (t) => {
  const { relay, count } = await setUp(t, 'slow');
  const clients = await Promise.all([1, 2, 3].map(() => open(t, { hosts: relay.host, requestTimeout: 1500 })));
  relay.onReply = () => 'drop';
  await Promise.all([
    assert.rejects(clients[0].query('SELECT 1'), { sqlstate: '57014', message: /1500 ms/ }),
    assert.rejects(collect(clients[1].cursor('SELECT 1')), { sqlstate: '57014' }),
    assert.rejects(clients[2].query('INSERT INTO slow VALUES (1)'), { sqlstate: '40003', message: /1500 ms/ }),
  ]);
  assert.equal(relay.count(QUERY_ROWS), 3);
  relay.onReply = () => {};
  assert.equal(await one(clients[0], 'SELECT 7'), 7);
  assert.ok(await count() <= 1);
});

test('a lost transaction fails every call until ROLLBACK', async (t) => {
  const { relay, db, count } = await setUp(t, 'undone');
  await db.query('BEGIN');
  await db.query('INSERT INTO undone VALUES (1); SAVEPOINT s');
  await db.query('ROLLBACK /* only a part */ TO s');
  await relay.cutAll();
  for (const sql of ['INSERT INTO undone VALUES (2)', 'SELECT 1', 'ROLLBACK TO s', 'COMMIT']) {
    await assert.rejects(db.query(sql), { sqlstate: '08003', message: /ROLLBACK/ });
  }
  await assert.rejects(db.load('undone', [{ n: 3 }]), { sqlstate: '08003' });
  await assert.rejects(collect(db.cursor('SELECT 1')), { sqlstate: '08003' });
  await db.query('ROLLBACK');

  for (const sql of ['SELECT 1', 'INSERT INTO undone VALUES (4)']) {
    await db.query('BEGIN');
    relay.failOnce(LAYOUT, 'cut');
    await assert.rejects(db.query(sql), { sqlstate: '08006' });
    await assert.rejects(db.query('COMMIT'), { sqlstate: '08003' });
    await db.query('ROLLBACK');
  }
  assert.equal(await count(), 0);
});

test('a transaction that has ended is not missed', async (t) => {
  const { relay, db } = await setUp(t, 'ended');
  await db.query('BEGIN; INSERT INTO ended VALUES (1)');
  await db.query('COMMIT');
  await relay.cutAll();
  await db.query('INSERT INTO ended VALUES (2)');
  assert.equal(await one(db, 'SELECT count(*) FROM ended'), 2);
});

test('a lost SET fails one call', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, relay.host);
  for (const sql of ["SET TimeZone = 'Asia/Tokyo'", "SELECT set_config('TimeZone', 'Asia/Tokyo', false)"]) {
    await db.query(sql);
    assert.equal(await one(db, 'SHOW TimeZone'), 'Asia/Tokyo');
    await relay.cutAll();
    await assert.rejects(db.query('SELECT 1'), { sqlstate: '08003', message: /SET/ });
    assert.equal(await one(db, 'SHOW TimeZone'), 'UTC');
  }
});

test('a load with an id is sent again, and stored once', async (t) => {
  const { relay, db, count } = await setUp(t, 'retried');
  const rows = [{ n: 1 }, { n: 2 }];
  for (const [index, source] of [rows, () => rows.values()].entries()) {
    relay.failOnce(BULK_OK, 'cut');
    assert.equal(await db.load('retried', source, { id: randomUUID() }), 2);
    assert.deepEqual([await count(), relay.count(LOAD_START)], [2 * (index + 1), 2 * (index + 1)]);
  }
});

test('a load is not sent again without an id, or without rows that can be read again', async (t) => {
  const { relay, db, count } = await setUp(t, 'unrepeated');
  const [rows, id] = [[{ n: 1 }], randomUUID()];
  const spent = rows.values();
  const loads = [[rows, {}], [rows.values(), { id }], [() => spent, { id: randomUUID() }]];
  for (const [index, [source, options]] of loads.entries()) {
    relay.failOnce(BULK_OK, 'cut');
    await assert.rejects(db.load('unrepeated', source, options), { sqlstate: '40003' });
    assert.deepEqual([await count(), relay.count(LOAD_START)], [index + 1, index + 1]);
  }
  assert.equal(await db.load('unrepeated', rows, { id: Buffer.from(id.replaceAll('-', ''), 'hex') }), 1);
  assert.equal(await count(), 3);
});

test('a load stays in doubt if no host is left to ask', async (t) => {
  const { relay, db, count } = await setUp(t, 'doubted');
  relay.onReply = ({ type }) => (type === BULK_OK || relay.connections > 1) && 'cut';
  await assert.rejects(db.load('doubted', [{ n: 1 }], { id: randomUUID() }), { sqlstate: '40003' });
  assert.deepEqual([await count(), relay.connections], [1, 4]);
});

test('a load whose node is killed under it goes to the next host, from its first row', async (t) => {
  const doomed = await startNode(t);
  const { count } = await setUp(t, 'moved');
  const db = await open(t, [doomed.host, host]);
  async function* rows() {
    yield { n: 1 };
    await doomed.kill();
    yield { n: 2 };
  }
  assert.equal(await db.load('moved', rows, { id: randomUUID() }), 2);
  assert.equal(await count(), 2);
});
