// The package's public surface. `agree.ts` holds the source to it.

/** Connects to the first host that answers. */
export function connect(hosts?: Hosts | ConnectOptions): Promise<Client>;

/** `HOST[:PORT]`, as an array or separated by commas. The port is 5050 unless given. */
export type Hosts = string | readonly string[];

export interface ConnectOptions {
  /** By default `127.0.0.1`. */
  hosts?: Hosts;
  /** By default `windrow`. */
  user?: string;
  /** By default the `WINDROW_PASSWORD` variable. */
  password?: string;
  /** `true` trusts Node's authorities, and `ca` is PEM text. By default the file that `WINDROW_TLS_CA` names. */
  tls?: boolean | { ca: string };
  /** Milliseconds that each host has to accept a connection and answer on it. By default 5,000. */
  connectTimeout?: number;
  /** Milliseconds that a call waits for each reply of the node. By default 600,000; it may be `Infinity`. */
  requestTimeout?: number;
  /**
   * Which statements by key go straight to the node that leads their shard. By default `reads`, which adds no error.
   * With `readsAndWrites`, a write is error 40003 if that node fails meanwhile.
   */
  direct?: 'nothing' | 'reads' | 'readsAndWrites';
  /**
   * What the isolation levels mean, set on every connection that is opened. By default the node's own setting, which
   * RESET ALL and DISCARD ALL also go back to.
   */
  isolation?: 'snapshot' | 'postgres';
}

export interface QueryOptions {
  /** BIGINT cells come as `bigint`. Without it they are numbers, and one beyond ±2^53 is error 22003. */
  bigint?: boolean;
}

export interface LoadOptions {
  /** What a row with an existing key does: fail the load (the default), replace the old row, or nothing. */
  mode?: 'insert' | 'upsert' | 'skip';
  /** A UUID, or 16 bytes. Once a load has committed on a table, another with its id stores nothing. */
  id?: string | Uint8Array;
  /** The columns to fill. By default the keys of the first row; rows that are arrays need it. */
  columns?: readonly string[];
}

/** An `object` is a plain one or an array, and goes as JSON. */
export type Value = null | boolean | number | bigint | string | Date | Uint8Array | object;

/** A row of a result, by column name. */
export type Row = Record<string, any>;

/** Rows to load: objects by column name, or arrays in the order of `columns`. */
export type Rows = Iterable<object> | AsyncIterable<object>;

/** One session, whose calls run in the order in which they were made. */
export interface Client {
  /** Runs SQL with values for `$1`, `$2`…, and holds its whole result in memory. */
  query(sql: string, parameters?: readonly Value[], options?: QueryOptions): Promise<ResultSet>;
  /**
   * Runs SQL once for each set of values, sending many before any answer is read. The outcomes are in that order, as
   * from `Promise.allSettled`: each is a result or a `WindrowError`. If the call itself fails, nothing has run.
   */
  queryMany(
    sql: string,
    parameterSets: readonly (readonly Value[])[],
    options?: QueryOptions,
  ): Promise<PromiseSettledResult<ResultSet>[]>;
  /** Reads a result of any size in bounded memory. The query starts when the iteration does. */
  cursor(sql: string, parameters?: readonly Value[], options?: QueryOptions): Cursor;
  /** Checks a statement without running it. It stays valid across reconnections, and needs no closing. */
  prepare(sql: string): Promise<Statement>;
  /**
   * Stores rows as one transaction, and gives their count. With an `id`, an array or a function that gives the
   * rows anew is sent again if the connection fails.
   */
  load(table: string, rows: Rows | (() => Rows), options?: LoadOptions): Promise<number>;
  /** Closes every connection. Calls that are under way fail. */
  close(): Promise<void>;
}

export interface Statement {
  readonly columns: readonly Column[];
  query(parameters?: readonly Value[], options?: QueryOptions): Promise<ResultSet>;
  cursor(parameters?: readonly Value[], options?: QueryOptions): Cursor;
}

/** It can be read once, by row or by batch. Leaving the loop ends the query. */
export interface Cursor extends AsyncIterable<Row> {
  batches(): AsyncIterable<ResultSet>;
}

export interface Column {
  readonly name: string;
  readonly type: 'boolean' | 'int32' | 'int64' | 'float64' | 'string' | 'datetime' | 'bytes' | 'json';
}

/** Rows and columns count from 0, and a column may be given by name. Each getter gives `null` for NULL. */
export interface ResultSet extends Iterable<Row> {
  readonly length: number;
  readonly columns: readonly Column[];
  isNull(row: number, column: number | string): boolean;
  /** Of any number, or of a `datetime` as milliseconds since 1970 with their fraction. */
  getNumber(row: number, column: number | string): number | null;
  /** Of an `int32`, or an `int64` that fits. */
  getInt32(row: number, column: number | string): number | null;
  /** Of an `int32` or an `int64`. */
  getBigInt(row: number, column: number | string): bigint | null;
  getBoolean(row: number, column: number | string): boolean | null;
  /** Of a `string`, or of `json` as its text. */
  getString(row: number, column: number | string): string | null;
  /** The millisecond in which the `datetime` falls. */
  getDate(row: number, column: number | string): Date | null;
  /** A copy. */
  getBytes(row: number, column: number | string): Uint8Array | null;
  getJson(row: number, column: number | string): any;
  get(row: number): Row;
  toArray(): Row[];
}

/** A refusal by the node, or a failure of the connection. A bad argument is a TypeError or a RangeError instead. */
export class WindrowError extends Error {
  private constructor();
  /** Unless it is 40003, outcome unknown, the call stored nothing. */
  readonly sqlstate: string;
}
