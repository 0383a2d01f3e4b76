// Loads on a node that stays up.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { CHUNK } from '../src/frames.js';
import { collect, one, open, startNode } from './support/nodes.js';
import { startRelay } from './support/relay.js';

const { host } = await startNode();
/** More than one row group. */
const MANY = 17_000;

async function withTable(t, table, columns = 'id INT PRIMARY KEY, v TEXT', hosts = host) {
  const db = await open(t, hosts);
  await db.query(`CREATE TABLE ${table} (${columns}) WITH (shards = 1)`);
  return db;
}

test('a mode says what a repeated key does', async (t) => {
  const db = await withTable(t, 'modes');
  const stored = async () => (await collect(db.cursor('SELECT v FROM modes ORDER BY id'))).map(({ v }) => v).join('');
  await db.load('modes', [{ id: 1, v: 'a' }]);
  await assert.rejects(db.load('modes', [{ id: 2, v: 'x' }, { id: 1, v: 'x' }]), { sqlstate: '23505' });
  assert.equal(await stored(), 'a');
  assert.equal(await db.load('modes', [{ id: 1, v: 'x' }, { id: 2, v: 'b' }], { mode: 'skip' }), 2);
  assert.equal(await stored(), 'ab');
  await db.load('modes', new Set([{ v: 'A', id: 1 }, { id: 3, v: 'c' }]), { mode: 'upsert' });
  assert.equal(await stored(), 'Abc');
});

test('late rows may bring other kinds of value, in an object that is reused', async (t) => {
  const db = await withTable(t, 'late', 'id BIGINT PRIMARY KEY, v NUMERIC(30,2)');
  async function* rows() {
    const row = { id: 0, v: 1 };
    for (; row.id < MANY; row.id++) yield row;
    yield* [{ id: -1, v: 0.5 }, { id: '-2', v: '0.25' }, { id: -3n, v: 10n ** 20n }];
  }
  assert.equal(await db.load('LATE', rows()), MANY + 3);
  assert.equal(await one(db, 'SELECT sum(v) FROM late'), `${10n ** 20n + BigInt(MANY)}.75`);
});

test('a table is found in its schema, and by a name with quotes', async (t) => {
  const db = await open(t, host);
  await db.query('CREATE SCHEMA shop');
  for (const [name, sql] of [['Shop.Items', 'shop.items'], ['A"b.c', '"A""b.c"']]) {
    await db.query(`CREATE TABLE ${sql} (at TEXT, "__proto__" INT) WITH (shards = 1)`);
    await db.load(name, [{ at: new Date(0), ['__proto__']: 1 }]);
    const rows = await collect(db.cursor(`SELECT * FROM ${sql}`));
    assert.deepEqual(rows, [{ at: '1970-01-01T00:00:00.000Z', ['__proto__']: 1 }]);
  }
});

test('the columns option takes arrays, or picks from objects; the others take their defaults', async (t) => {
  const db = await withTable(t, 'picked', "id INT, v TEXT DEFAULT 'usual'");
  assert.equal(await db.load('picked', [[1], { id: 2, v: 'passed over' }], { columns: ['id'] }), 2);
  const rows = await collect(db.cursor('SELECT * FROM picked ORDER BY id'));
  assert.deepEqual(rows, [{ id: 1, v: 'usual' }, { id: 2, v: 'usual' }]);
  assert.equal(await db.load('picked', []), 0);
  assert.equal(await db.load('picked', [], { columns: ['id'] }), 0);
  await assert.rejects(db.load('picked', [], { columns: ['other'] }), { sqlstate: '42703' });
});

test('a missing table is typed from the first rows', async (t) => {
  const db = await open(t, host);
  const first = { b: true, i: 1, f: 1, s: 'é', d: new Date(-1), y: Uint8Array.of(0, 255), j: { a: 1 }, n: null, m: 1 };
  const second = { ...Object.fromEntries(Object.keys(first).map((key) => [key, null])), f: 0.5, m: 'one' };
  await db.load('fresh', [first, second]);
  const result = await db.query('SELECT * FROM fresh ORDER BY i');
  const types = ['boolean', 'int64', 'float64', 'string', 'datetime', 'bytes', 'json', 'string', 'string'];
  assert.deepEqual(result.columns.map(({ type }) => type), types);
  assert.deepEqual(result.toArray(), [{ ...first, m: '1' }, second]);

  await db.load('unrounded', [{ v: 2n ** 53n + 1n }, { v: 0.5 }]);
  assert.equal(await one(db, 'SELECT max(v) FROM unrounded'), '9007199254740993');
  const changing = [...Array.from({ length: MANY }, () => ({ v: 1 })), { v: 0.5 }];
  await assert.rejects(db.load('changing', changing), /row 17001, column "v".*create the table first/);
  await assert.rejects(db.query('SELECT * FROM changing'), { sqlstate: '42P01' });
});

test('a load that fails stores nothing, and keeps its connection', async (t) => {
  const relay = await startRelay(t, host);
  const db = await withTable(t, 'failed', undefined, relay.host);
  const failure = new Error('the source broke');
  function* breaking() {
    for (let id = 0; id < MANY; id++) yield { id };
    throw failure;
  }
  await assert.rejects(db.load('failed', breaking()), (error) => error === failure);
  const refused = [
    [[{ id: 1 }, { id: 1.5 }], {}, { sqlstate: '22P02', message: /row 2, column "id"/ }],
    [[{ id: 1 }, { id: 2, v: 'new' }], {}, /row 2 has the key "v"/],
    [[{ id: 1, v: '' }, { id: 2 }], {}, /row 2, column "v": undefined/],
    [[{ id: 1 }], { columns: ['id', '__proto__'] }, /column "__proto__": undefined/],
    [[[1]], {}, /columns option/],
    [[[1, 2]], { columns: ['id'] }, /2 values for 1 columns/],
    [[null], {}, /must be an object/],
    [[{}], {}, /one or more columns/],
    [{ id: 1 }, {}, /must be an iterable/],
    [[{ id: 1 }], { mode: 'merge' }, /mode must be/],
    [[{ id: 1 }], { loadId: 'x' }, /no option "loadId"/],
    ...['x', new Uint8Array(16), Uint8Array.of(1), null].map((id) => [[{ id: 1 }], { id }, /load id/]),
  ];
  for (const [rows, options, error] of refused) await assert.rejects(db.load('failed', rows, options), error);
  assert.deepEqual([await one(db, 'SELECT count(*) FROM failed'), relay.connections], [0, 1]);
});

test('a source is read no faster than the node takes it, and is closed on a refusal', async (t) => {
  const relay = await startRelay(t, host);
  const db = await withTable(t, 'endless', undefined, relay.host);
  let isClosed = false;
  function* endless() {
    try {
      for (;;) yield { id: 'no number', v: 'x'.repeat(100_000) };
    } finally {
      isClosed = true;
    }
  }
  await assert.rejects(db.load('endless', endless()), { sqlstate: '22P02' });
  assert.deepEqual([isClosed, relay.count(CHUNK)], [true, 4]);
});

test('a row may be larger than a frame of the load', async (t) => {
  const db = await withTable(t, 'large');
  const v = 'é'.repeat(2_200_000);
  await db.load('large', [{ id: 1, v }]);
  assert.ok(await one(db, 'SELECT v FROM large') === v);
});

test("a load can read the same client's cursor", async (t) => {
  const db = await withTable(t, 'copied');
  assert.equal(await db.load('copied', db.cursor('SELECT id FROM generate_series(1, 100) AS s (id)')), 100);
  assert.equal(await one(db, 'SELECT sum(id) FROM copied'), 5050);
});

test('a load joins an open transaction', async (t) => {
  const db = await withTable(t, 'joined');
  await db.query('BEGIN');
  await Promise.all([db.load('joined', [{ id: 1 }]), db.load('joined', [{ id: 2 }])]);
  await assert.rejects(db.load('joined', [{ id: 3 }, { id: undefined }]), TypeError);
  assert.equal(await one(db, 'SELECT count(*) FROM joined'), 2);
  await db.query('ROLLBACK');
  assert.equal(await one(db, 'SELECT count(*) FROM joined'), 0);
});
