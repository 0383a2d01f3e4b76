// The package as a user gets it.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

import { run, scratch, startNode } from './support/nodes.js';

test('it works once packed and installed elsewhere, and an idle client lets the process end', async (t) => {
  const { host } = await startNode(t);
  const cwd = scratch();
  const quiet = ['--offline', '--no-audit', '--no-fund', '--no-update-notifier', '--cache', join(cwd, 'cache')];
  const source = fileURLToPath(new URL('..', import.meta.url));
  const [{ filename, files }] = JSON.parse((await run('npm', ['pack', source, '--json', ...quiet], { cwd })).stdout);
  const besidesSource = files.map(({ path }) => path).filter((path) => !path.startsWith('src/'));
  assert.deepEqual(besidesSource.sort(), ['LICENSE', 'README.md', 'package.json', 'types/windrow.d.ts']);

  writeFileSync(join(cwd, 'package.json'), '{}');
  await run('npm', ['install', `./${filename}`, ...quiet], { cwd });
  writeFileSync(join(cwd, 'main.mjs'), `import * as windrow from 'windrow';
    const db = await windrow.connect('${host}');
    console.log(JSON.stringify([Object.keys(windrow), (await db.query('SELECT $1 AS n', [7])).toArray()]));`);
  const { stdout } = await run(process.execPath, ['main.mjs'], { cwd });
  assert.deepEqual(JSON.parse(stdout), [['WindrowError', 'connect'], [{ n: 7 }]]);
});
