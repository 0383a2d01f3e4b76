// Results, statements and cursors on a node that stays up.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { DONE, ROW_BUFFER } from '../src/frames.js';
import { WindrowError } from '../src/index.js';
import { collect, one, open, runScript, startNode } from './support/nodes.js';
import { startRelay } from './support/relay.js';

const { host } = await startNode();
const series = (count, columns = 'n') => `SELECT ${columns} FROM generate_series(0, ${count - 1}) AS s (n)`;

test('an empty result has its columns', async (t) => {
  const db = await open(t, host);
  const sql = "SELECT 'a' AS name WHERE false";
  const result = await db.query(sql);
  assert.deepEqual(result.columns, [{ name: 'name', type: 'string' }]);
  assert.deepEqual([result.length, result.toArray(), [...result], await collect(db.cursor(sql))], [0, [], [], []]);
  assert.throws(() => result.get(0), RangeError);
  assert.throws(() => result.getString(0, 0), RangeError);
});

test('rows of many buffers are read in any order', async (t) => {
  const relay = await startRelay(t, host);
  let buffers = 0;
  relay.onReply = ({ type }) => void (buffers += Number(type === ROW_BUFFER));
  const db = await open(t, relay.host);
  const count = 70_001;
  const text = "CASE n % 1000 WHEN 0 THEN NULL WHEN 1 THEN 'é' || n ELSE 'a longer name ' || n END AS text";
  const result = await db.query(`${series(count, `n, ${text}`)} ORDER BY n`);
  assert.ok(buffers > 1);
  const expected = Array.from({ length: count }, (_, n) => (
    { n, text: n % 1000 === 0 ? null : n % 1000 === 1 ? `é${n}` : `a longer name ${n}` }
  ));
  assert.deepEqual(result.toArray(), expected);
  for (let step = 0, row = 0; step < count; step++, row = (row + 40_003) % count) {
    assert.equal(result.getNumber(row, 0), row);
    assert.equal(result.getString(row, 'text'), expected[row].text);
    assert.equal(result.get(row).text, expected[row].text);
  }
});

test('a wrong getter, row or column is an error, for a NULL too', async (t) => {
  const db = await open(t, host);
  const result = await db.query(`SELECT true AS b, 1::INT AS i, 1::BIGINT AS l, 1::FLOAT8 AS f, NULL::TEXT AS s,
    DATE '2000-01-01' AS d, 'a'::BYTEA AS y, '1'::JSONB AS j`);
  const reads = {
    getBoolean: 'b', getInt32: 'il', getBigInt: 'il', getNumber: 'ilfd', getString: 'sj', getDate: 'd', getBytes: 'y',
    getJson: 'j', isNull: 'bilfsdyj',
  };
  for (const [getter, names] of Object.entries(reads)) {
    for (const { name } of result.columns) {
      if (names.includes(name)) assert.notEqual(result[getter](0, name), undefined);
      else assert.throws(() => result[getter](0, name), { name: 'TypeError', message: new RegExp(`"${name}"`) });
    }
    for (const row of [-1, 1, 0.5, NaN, 2 ** 32, '0', 0n, null, undefined]) {
      assert.throws(() => result[getter](row, names[0]), { name: 'RangeError', message: /no row/ });
      assert.throws(() => result.get(row), { name: 'RangeError', message: /no row/ });
    }
    for (const column of [-1, 8, 0.5, NaN, '0', 'length', '__proto__', 0n, null, undefined]) {
      assert.throws(() => result[getter](0, column), { name: 'RangeError', message: /no column/ });
    }
  }
  result.getBytes(0, 'y').fill(0);
  assert.deepEqual(result.getBytes(0, 'y'), Uint8Array.of(97));
});

test("a column's name is only a name", async (t) => {
  const db = await open(t, host);
  const names = [
    '__proto__', 'constructor', 'toString', 'a"b', "a'b", 'a\\', 'a\nb', '\u2028', '`${x}`', '0', 'AT', '$&',
    '": globalThis.injected = 1, "',
  ];
  const columns = names.map((name, index) => `'{"n": ${index}}'::JSONB AS "${name.replaceAll('"', '""')}"`);
  const result = await db.query(`SELECT ${columns}`);
  assert.deepEqual(result.columns.map(({ name }) => name), names);
  assert.deepEqual(result.toArray(), [Object.fromEntries(names.map((name, n) => [name, { n }]))]);
  names.forEach((name, n) => assert.deepEqual(result.getJson(0, name), { n }));
  assert.equal(globalThis.injected, undefined);
});

test('columns of one name are read by position alone', async (t) => {
  const db = await open(t, host);
  const result = await db.query('SELECT 1 AS a, 2 AS a');
  assert.deepEqual([result.getInt32(0, 0), result.getInt32(0, 1)], [1, 2]);
  assert.throws(() => result.getInt32(0, 'a'), /several columns are named "a"/);
  assert.throws(() => result.toArray(), /several columns are named "a"/);
});

test('an error has its SQLSTATE, and leaves the connection usable', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, relay.host);
  await assert.rejects(db.query('SELEC'), (error) => error instanceof WindrowError && error.sqlstate === '42601');
  await assert.rejects(db.query(series(100_000, '1 / (n - 99999)')), { name: 'WindrowError', sqlstate: '22012' });
  await assert.rejects(collect(db.cursor(series(100_000, '1 / (n - 99999)'))), { sqlstate: '22012' });
  await assert.rejects(db.query('SELECT $1', ['x'.repeat(64 << 20)]), { sqlstate: '54000' });
  await assert.rejects(db.query('SELECT 1', [], { bigInt: true }), /no option "bigInt"/);
  assert.deepEqual([await one(db, 'SELECT 7'), relay.connections], [7, 1]);
});

test('a statement is checked and not run, and outlives its connection and a change of schema', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, relay.host);
  await db.query('CREATE TABLE notes (id INT PRIMARY KEY) WITH (shards = 1)');
  await assert.rejects(db.prepare('SELECT * FROM missing'), { sqlstate: '42P01' });
  const insert = await db.prepare('INSERT INTO notes VALUES (1)');
  await db.prepare('BEGIN');
  const select = await db.prepare('SELECT * FROM notes WHERE id = $1');
  assert.deepEqual(select.columns, [{ name: 'id', type: 'int32' }]);
  assert.equal((await select.query([1])).length, 0);
  await relay.cutAll();
  await insert.query();
  await db.query('ALTER TABLE notes ADD COLUMN text TEXT');
  assert.deepEqual(await collect(select.cursor([1])), [{ id: 1, text: null }]);
});

test('calls run in order, and only so many wait', async (t) => {
  const db = await open(t, host);
  const numbers = Array.from({ length: 20 }, (_, n) => n);
  assert.deepEqual(await Promise.all(numbers.map((n) => one(db, 'SELECT $1', [n]))), numbers);
  const waiting = Promise.allSettled(Array.from({ length: 10_001 }, () => db.query('SELECT 1')));
  await assert.rejects(db.query('SELECT 1'), { sqlstate: '54000' });
  await db.close();
  assert.deepEqual(new Set((await waiting).map(({ reason }) => reason.sqlstate)), new Set(['08003']));
  await assert.rejects(db.query('SELECT 1'), { sqlstate: '08003' });
});

test('a cursor gives rows or batches, once', async (t) => {
  const db = await open(t, host);
  const cursor = db.cursor(`${series(3, 'n::BIGINT AS n')} WHERE n > $1 ORDER BY n`, [0], { bigint: true });
  assert.deepEqual(await collect(cursor), [{ n: 1n }, { n: 2n }]);
  await assert.rejects(collect(cursor.batches()), /only once/);
  const batches = await collect(db.cursor(series(70_000)).batches());
  assert.ok(batches.length > 1);
  assert.equal(new Set(batches.flatMap((batch) => batch.toArray()).map(({ n }) => n)).size, 70_000);
});

test("calls can be made inside a cursor's loop, and leaving it ends a query that would not", async (t) => {
  const db = await open(t, host);
  for (const sql of [series(1e15), `WITH endless AS (${series(1e15)}) SELECT * FROM endless`]) {
    for await (const { n } of db.cursor(sql)) {
      assert.equal(await one(db, 'SELECT $1', [n]), n);
      break;
    }
  }
  assert.equal(await one(db, 'SELECT 7'), 7);
});

test('only so many cursors are open, and closing the client ends them', async (t) => {
  const db = await open(t, host);
  const cursors = Array.from({ length: 16 }, (_, index) => db.cursor(series(index === 0 ? 1e15 : 1)).batches());
  const readers = cursors.map((cursor) => cursor[Symbol.asyncIterator]());
  for (const reader of readers) await reader.next();
  await assert.rejects(collect(db.cursor('SELECT 1')), { sqlstate: '54000' });
  await db.close();
  await assert.rejects(collect(readers[0]), { sqlstate: '08003' });
});

test('in a transaction a cursor has the connection, and leaving it keeps the transaction', async (t) => {
  const db = await open(t, host);
  await db.query('CREATE TABLE drafts (id INT) WITH (shards = 1)');
  await db.query('BEGIN; INSERT INTO drafts VALUES (7)');
  for await (const { id } of db.cursor('SELECT id FROM drafts, generate_series(1, 100000)')) {
    assert.equal(id, 7);
    await assert.rejects(db.query('SELECT 1'), { sqlstate: '55000' });
    break;
  }
  const both = await Promise.allSettled([collect(db.cursor('SELECT 1')), db.query('SELECT 1')]);
  assert.deepEqual(both.map(({ reason }) => reason?.sqlstate), [undefined, '55000']);
  await db.query('COMMIT');
  assert.equal(await one(await open(t, host), 'SELECT id FROM drafts'), 7);
});

test('a result of 600 MB passes through a small process', async () => {
  const rows = 150_000;
  const code = `const db = await connect('${host}');
    let [bytes, sum] = [0, 0];
    for await (const { n, text } of db.cursor("${series(rows, "n, repeat('x', 4000) AS text")}")) {
      bytes += text.length;
      sum += n;
    }
    console.log(JSON.stringify({ bytes, sum, peak: process.resourceUsage().maxRSS * 1024 }));`;
  const { bytes, sum, peak } = await runScript(['--max-old-space-size=32'], code);
  assert.deepEqual([bytes, sum], [rows * 4000, rows * (rows - 1) / 2]);
  assert.ok(peak < 300e6, `it took ${peak} bytes`);
});

test('a reply that does not add up is an error, never a value', async (t) => {
  const relay = await startRelay(t, host);
  const db = await open(t, relay.host);
  const damages = [
    ({ type }) => (type === ROW_BUFFER ? 'drop' : undefined),
    ({ type, payload }) => type === DONE && payload[0]++,
    ({ type, payload }) => type === ROW_BUFFER && payload[0]++,
    ({ type, payload }) => type === ROW_BUFFER && payload.writeUInt32LE(1000, 21),
  ];
  for (relay.onReply of damages) await assert.rejects(one(db, "SELECT 'text'"), { sqlstate: '08P01' });
});
