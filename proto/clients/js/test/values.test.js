// Every type, with NULLs and edge values: in as parameters and in loads, out as objects and through the getters.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { deserialize } from 'node:v8';

import { one, open, runScript, startNode } from './support/nodes.js';

const { host } = await startNode();

const dates = (...texts) => texts.map((text) => new Date(text));
const INSTANTS = dates('0001-01-01T00:00Z', '1969-12-31T23:59:59.999Z', '1970-01-01', '9999-12-31T23:59:59.999Z');
const UUIDS = ['00000000-0000-0000-0000-000000000000', '123e4567-e89b-12d3-a456-426614174000'];
/** For each column: its SQL type, its type in a result, its getter and its values. */
const COLUMNS = Object.entries({
  flag: ['BOOLEAN', 'boolean', 'getBoolean', [true, false]],
  small: ['SMALLINT', 'int32', 'getInt32', [-32768, 0, 32767]],
  medium: ['INT', 'int32', 'getInt32', [-(2 ** 31), 0, 2 ** 31 - 1]],
  large: ['BIGINT', 'int64', 'getBigInt', [-(2n ** 63n), 0n, 2n ** 53n + 1n, 2n ** 63n - 1n]],
  single: ['REAL', 'float64', 'getNumber', [Math.fround(0.1), -0, 2 ** -149, 3.4028234663852886e38, NaN, -Infinity]],
  wide: ['DOUBLE PRECISION', 'float64', 'getNumber', [0.1, -0, 5e-324, Number.MAX_VALUE, NaN, Infinity, 2 ** 62, 3]],
  exact: ['NUMERIC(38,2)', 'string', 'getString', ['0.00', '-0.01', `${'9'.repeat(36)}.99`]],
  words: ['TEXT', 'string', 'getString', ['', 'plain', '\ufeffé𝄞', '\'"\\\n', 'x'.repeat(70_000), 'é'.repeat(300)]],
  bounded: ['VARCHAR(3)', 'string', 'getString', ['', '日本語']],
  padded: ['CHAR(3)', 'string', 'getString', ['a  ', 'abc']],
  raw: ['BYTEA', 'bytes', 'getBytes', [new Uint8Array(0), Uint8Array.from({ length: 256 }, (_, byte) => byte)]],
  day: ['DATE', 'datetime', 'getDate', dates('0001-01-01', '1969-12-31', '2024-02-29', '9999-12-31')],
  plain: ['TIMESTAMP', 'datetime', 'getDate', INSTANTS],
  zoned: ['TIMESTAMPTZ', 'datetime', 'getDate', INSTANTS],
  token: ['UUID', 'string', 'getString', UUIDS],
  doc: ['JSONB', 'json', 'getJson', [{}, [], { a: [1.5, null, true, 'é"\n'] }, JSON.parse('{"__proto__":{"b":1}}')]],
  unbounded: ['NUMERIC', 'string', 'getString', ['1.500', 'NaN', `${'9'.repeat(50)}.1`]],
  span: ['INTERVAL', 'string', 'getString', ['1 year 2 mons -3 days +04:05:06.789', '00:00:00']],
  clock: ['TIME', 'string', 'getString', ['00:00:00.000001', '24:00:00']],
  written: ['JSON', 'string', 'getString', ['{"b":1,  "a":2}', 'null']],
  list: ['INT[]', 'string', 'getString', ['{}', '{{1,NULL},{3,4}}', '[0:0]={1}']],
  address: ['INET', 'string', 'getString', ['10.1.2.3/8', '::1']],
  feeling: ['mood', 'string', 'getString', ['glad', 'sad']],
  counted: ['positive', 'int32', 'getInt32', [1]],
}).map(([name, [sql, type, getter, values]]) => ({ name, sql, type, getter, values }));

const ROWS = Array.from({ length: 9 }, (_, id) => (
  { id, ...Object.fromEntries(COLUMNS.map(({ name, values }) => [name, values[id] ?? null])) }
));

async function create(db, table) {
  const columns = COLUMNS.map(({ name, sql }) => `${name} ${sql}`);
  await db.query('DROP TABLE IF EXISTS by_parameter, by_load');
  await db.query('DROP TYPE IF EXISTS mood');
  await db.query('DROP DOMAIN IF EXISTS positive');
  await db.query("CREATE TYPE mood AS ENUM ('sad', 'glad')");
  await db.query('CREATE DOMAIN positive AS INT CHECK (VALUE > 0)');
  await db.query(`CREATE TABLE ${table} (id INT PRIMARY KEY, ${columns}) WITH (shards = 1)`);
}

async function check(db, table) {
  const result = await db.query(`SELECT * FROM ${table} ORDER BY id`, [], { bigint: true });
  assert.deepEqual(result.columns.slice(1), COLUMNS.map(({ name, type }) => ({ name, type })));
  assert.deepEqual(result.toArray(), ROWS);
  assert.deepEqual([...result], ROWS);
  for (const row of ROWS) {
    COLUMNS.forEach(({ name, getter }, index) => {
      assert.deepEqual(result[getter](row.id, name), row[name]);
      assert.deepEqual(result[getter](row.id, index + 1), row[name]);
      assert.equal(result.isNull(row.id, name), row[name] === null);
    });
    const byKey = await db.query(`SELECT * FROM ${table} WHERE id = $1`, [row.id], { bigint: true });
    assert.deepEqual(byKey.toArray(), [row]);
  }
}

test('every type comes back as it went in as a parameter', async (t) => {
  const db = await open(t, host);
  await create(db, 'by_parameter');
  const insert = await db.prepare(`INSERT INTO by_parameter VALUES ($1, ${COLUMNS.map((_, at) => `$${at + 2}`)})`);
  for (const row of ROWS) assert.deepEqual((await insert.query(Object.values(row))).get(0), { affected_rows: 1 });
  await check(db, 'by_parameter');
});

test('every type comes back as it went in through a load, also where Node compiles no code', async (t) => {
  const db = await open(t, host);
  await create(db, 'by_load');
  assert.equal(await db.load('by_load', ROWS), ROWS.length);
  await check(db, 'by_load');

  const code = `import { serialize } from 'node:v8';
    const db = await connect('${host}');
    const result = await db.query('SELECT *, 1 = 1 AS "__proto__" FROM by_load ORDER BY id', [], { bigint: true });
    console.log(JSON.stringify(serialize(result.toArray()).toString('base64')));`;
  const printed = await runScript(['--disallow-code-generation-from-strings'], code);
  assert.deepEqual(deserialize(Buffer.from(printed, 'base64')), ROWS.map((row) => ({ ...row, ['__proto__']: true })));
});

test('an integer is never rounded', async (t) => {
  const db = await open(t, host);
  const sql = 'SELECT $1::BIGINT AS v';
  assert.equal(await one(db, sql, [2n ** 53n]), 2 ** 53);
  assert.equal((await db.query(sql, [-(2 ** 53)])).getBigInt(0, 0), -(2n ** 53n));
  await assert.rejects(db.query(sql, [2n ** 53n + 1n]), { sqlstate: '22003' });

  const values = [2n ** 53n + 1n, 2 ** 31, -7];
  const exact = await db.query('SELECT $1::BIGINT, $2::BIGINT, $3::BIGINT', values, { bigint: true });
  assert.throws(() => exact.getNumber(0, 0), { name: 'RangeError', message: /9007199254740993.*getBigInt/ });
  assert.throws(() => exact.getInt32(0, 1), { name: 'RangeError', message: /32 bits/ });
  assert.deepEqual([exact.getNumber(0, 1), exact.getInt32(0, 2)], [2 ** 31, -7]);
  assert.equal(await one(db, 'SELECT $1::NUMERIC(38,0)', [10n ** 30n + 1n]), String(10n ** 30n + 1n));

  await db.query('CREATE TABLE longs (v BIGINT) WITH (shards = 1)');
  await db.load('longs', [{ v: 2 ** 62 }]);
  assert.equal(await one(db, 'SELECT v::TEXT FROM longs'), String(2n ** 62n));
});

test('a Date is the millisecond that a time falls in, and getNumber has the rest', async (t) => {
  const db = await open(t, host);
  const result = await db.query("SELECT TIMESTAMP '1969-12-31 23:59:59.99975', TIMESTAMP '9999-12-31 23:59:59.999999'");
  assert.deepEqual([result.getDate(0, 0), result.getDate(0, 1)], [INSTANTS[1], INSTANTS[3]]);
  assert.equal(result.getNumber(0, 0), -0.25);
});

test('JSON keeps a bigint and a Date, and its null is not NULL', async (t) => {
  const db = await open(t, host);
  const sent = Object.assign(Object.create(null), { n: 2n ** 70n, at: new Date(0) });
  const result = await db.query("SELECT $1::JSONB, 'null'::JSONB", [sent]);
  assert.equal(result.getString(0, 0), `{"n": ${2n ** 70n}, "at": "1970-01-01T00:00:00.000Z"}`);
  assert.deepEqual([result.getJson(0, 1), result.isNull(0, 1)], [null, false]);
});

test('only the viewed part of a byte array is sent', async (t) => {
  const db = await open(t, host);
  assert.deepEqual(await one(db, 'SELECT $1::BYTEA', [Buffer.from('abcd').subarray(1, 3)]), Uint8Array.of(98, 99));
});

test('a value that would arrive as another is refused, and named', async (t) => {
  const db = await open(t, host);
  const circular = {};
  circular.self = circular;
  const refused = [
    undefined, '\ud800', new Date(NaN), new Date('+010000-01-01'), Symbol(), () => {}, new Map(), new Int16Array(1),
    new ArrayBuffer(1), new URL('a:b'), { a: undefined }, [NaN], new Array(1), { a: new Set() }, { '\udc00': 1 },
    ['\udc00'], [new Date(NaN)], { a: Buffer.alloc(1) }, circular,
  ];
  await db.query('CREATE TABLE refusals (v TEXT) WITH (shards = 1)');
  for (const v of refused) {
    await assert.rejects(db.query('SELECT $1, $2', [1, v]), { name: 'TypeError', message: /^parameter \$2: / });
    await assert.rejects(db.load('refusals', [{ v: '' }, { v }]), { name: 'TypeError', message: /^row 2, column "v"/ });
  }
  await assert.rejects(db.query("SELECT '\ud800'"), /lone surrogate/);
  await assert.rejects(db.query('SELECT $1', 'a'), /must be an array/);
  assert.equal(await one(db, 'SELECT count(*) FROM refusals'), 0);
});
