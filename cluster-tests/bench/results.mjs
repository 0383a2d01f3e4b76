// Times results in Node: the client against JSON.parse of the same rows, and against node-pg on PostgreSQL.
//
//   node results.mjs WINDROW_HOST:PORT POSTGRES_HOST:PORT
//
// It prints one JSON object of arrays of seconds. node-pg is looked for in NODE_PATH and in /usr/share/nodejs.

import assert from 'node:assert/strict';
import { createRequire } from 'node:module';

import { connect } from '../../proto/clients/js/src/index.js';

const ROWS = 100_000;
const WARM_UPS = 5;
const SAMPLES = 21;
const TABLE = 'bench_js_results';
const QUERY = `SELECT id, name, price, quantity FROM ${TABLE}`;

const NAMES = ['Ada', 'Barbara', 'Charles', 'Donald', 'Edsger', 'Frances', 'Grace'];
const makeRows = () => Array.from({ length: ROWS }, (_, id) => (
  { id, name: `${NAMES[id % NAMES.length]} ${id}`, price: (id * 7919 % 100_000) / 100, quantity: id * 31 % 1000 }
));

async function fill(ours, postgres) {
  const rows = makeRows();
  for (const client of [ours, postgres]) {
    await client.query(`DROP TABLE IF EXISTS ${TABLE}`);
    await client.query(`CREATE TABLE ${TABLE} (id INT PRIMARY KEY, name TEXT, price DOUBLE PRECISION, quantity INT)`);
  }
  await ours.load(TABLE, rows);
  const insert = `INSERT INTO ${TABLE} SELECT * FROM json_populate_recordset(NULL::${TABLE}, $1)`;
  await postgres.query(insert, [JSON.stringify(rows)]);
  await postgres.query(`VACUUM ANALYZE ${TABLE}`);
}

function sumCells(result) {
  let sum = 0;
  for (let row = 0; row < result.length; row++) sum += result.getNumber(row, 2);
  return sum;
}

function sumObjects(rows) {
  let sum = 0;
  for (let row = 0; row < rows.length; row++) sum += rows[row].price;
  return sum;
}

/**
 * Each case is run many times in a row, so that it pays for collecting its own garbage and no other's. Its answer is
 * let go at once: rows that are kept cost the collector the same, whatever made them.
 */
async function sample(run) {
  const seconds = [];
  const once = async () => void await run();
  for (let round = 0; round < WARM_UPS + SAMPLES; round++) {
    const start = performance.now();
    await once();
    seconds.push((performance.now() - start) / 1000);
  }
  return seconds.slice(WARM_UPS);
}

async function measure(ours, postgres) {
  const result = await ours.query(QUERY);
  const json = JSON.stringify(result.toArray());
  const cases = {
    json_parse: () => JSON.parse(json),
    to_array: () => result.toArray(),
    json_sum: () => sumObjects(JSON.parse(json)),
    sum: () => sumCells(result),
    ours_query: async () => (await ours.query(QUERY)).toArray(),
    pg_query: async () => (await postgres.query(QUERY)).rows,
  };
  const samples = {};
  for (const [name, run] of Object.entries(cases)) samples[name] = await sample(run);

  const expected = makeRows();
  for (const name of ['json_parse', 'to_array', 'ours_query', 'pg_query']) {
    assert.deepEqual((await cases[name]()).sort((a, b) => a.id - b.id), expected, `${name} gives other rows`);
  }
  assert.equal(cases.sum(), cases.json_sum());
  return samples;
}

async function main(windrowHost, postgresHost) {
  const require = createRequire(import.meta.url);
  const pg = require(require.resolve('pg', { paths: ['/usr/share/nodejs'] }));
  const { hostname: host, port } = new URL(`postgres://${postgresHost}`);
  const postgres = new pg.Client({ host, port, user: 'windrow', database: 'windrow' });
  const ours = await connect(windrowHost);
  await postgres.connect();
  try {
    await fill(ours, postgres);
    console.log(JSON.stringify(await measure(ours, postgres)));
    for (const client of [ours, postgres]) await client.query(`DROP TABLE ${TABLE}`);
  } finally {
    await ours.close();
    await postgres.end();
  }
}

if (process.argv.length === 4) {
  await main(process.argv[2], process.argv[3]);
} else {
  console.error('usage: node results.mjs WINDROW_HOST:PORT POSTGRES_HOST:PORT');
  process.exitCode = 2;
}
