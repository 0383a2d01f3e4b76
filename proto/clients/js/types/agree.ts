// Fails to compile unless the source and the declarations have the same public members, with types that fit.

import type * as declared from './windrow.js';
import type * as actual from '../src/index.js';
import type { Client } from '../src/client.js';
import type { Cursor } from '../src/cursor.js';
import type { Settings } from '../src/options.js';
import type { ResultSet } from '../src/result-set.js';

// Methods are compared as functions, since TypeScript lets a method's parameters be narrower than declared.
type Strict<T> = { [K in keyof T]: T[K] extends (...given: infer P) => infer R ? (...given: P) => R : T[K] };
type Agree<A, D> = [Strict<A>, keyof A] extends [Strict<D>, keyof D] ? true : false;
type Same<A, D> = [A, D] extends [D, A] ? true : false;
type Holds<T extends true> = T;

export type Checks = [
  Holds<Agree<Omit<typeof actual, 'WindrowError'>, Omit<typeof declared, 'WindrowError'>>>,
  Holds<Agree<actual.WindrowError, declared.WindrowError>>,
  Holds<Agree<Client, declared.Client>>,
  Holds<Agree<Awaited<ReturnType<Client['prepare']>>, declared.Statement>>,
  Holds<Agree<Cursor, declared.Cursor>>,
  Holds<Agree<ResultSet, declared.ResultSet>>,
  Holds<Same<NonNullable<Settings['isolation']>, NonNullable<declared.ConnectOptions['isolation']>>>,
];
