// Writes SCBF version 1, from values that are held as their text.
//
//   stream    = "SCBF" version:i16 column_count:i32 column* row_group* -1:i32
//   column    = name_length:i32 name type:i32 metadata_length:i32 metadata
//   row_group = row_count:i32 cells{column_count}
//   cells     = length:i32 null_bitmap [length:i32 offsets] length:i32 data

/**
 * @typedef {import('./values.js').Kind} Kind
 * @typedef {import('./writer.js').Writer} Writer
 * @typedef {(string | null)[]} Texts
 */

/** @type {Record<Kind, [number, string]>} The type code and its metadata. A timestamp is in µs, and has a zone. */
const TYPES = {
  boolean: [1, ''],
  integer: [6, ''],
  timestamp: [8, '\x00\x01'],
  double: [10, ''],
  bytes: [18, ''],
  text: [26, ''],
  json: [26, 'json'],
};

/**
 * @param {Writer} out
 * @param {{ name: string, kind: Kind }[]} columns
 */
export function putHeader(out, columns) {
  out.bytes(Buffer.from('SCBF')).u16(1).i32(columns.length);
  for (const { name, kind } of columns) out.s32(name).i32(TYPES[kind][0]).s32(TYPES[kind][1]);
}

/** @param {Writer} out */
export function putEnd(out) {
  out.i32(-1);
}

/**
 * @param {Writer} out
 * @param {Texts} texts
 * @param {'utf8' | 'hex'} encoding
 */
function putVariable(out, texts, encoding) {
  const joined = texts.join('');
  const data = Buffer.from(joined, encoding);
  const isAscii = data.length === joined.length;
  const offsets = out.i32(4 * (texts.length + 1)).zeros(4 * (texts.length + 1));
  for (let row = 0, end = 0; row < texts.length; row++) {
    const text = texts[row] ?? '';
    end += isAscii ? text.length : Buffer.byteLength(text, encoding);
    offsets.writeInt32LE(end, 4 * (row + 1));
  }
  out.i32(data.length).bytes(data);
}

/**
 * One column of a row group.
 * @param {Writer} out
 * @param {Kind} kind
 * @param {Texts} texts
 */
export function putCells(out, kind, texts) {
  const bitmap = out.i32(Math.ceil(texts.length / 8)).zeros(Math.ceil(texts.length / 8));
  texts.forEach((text, row) => {
    if (text === null) bitmap[row >> 3] |= 1 << (row & 7);
  });
  if (kind === 'text' || kind === 'json') return putVariable(out, texts, 'utf8');
  if (kind === 'bytes') return putVariable(out, texts.map((text) => text && text.slice('\\x'.length)), 'hex');
  out.i32(texts.length * (kind === 'boolean' ? 1 : 8));
  for (const text of texts) {
    if (kind === 'boolean') out.u8(Number(text === 'true'));
    else if (text === null) out.i64(0n);
    else if (kind === 'double') out.f64(Number(text));
    else out.i64(kind === 'integer' ? BigInt(text) : BigInt(Date.parse(text)) * 1000n);
  }
}
