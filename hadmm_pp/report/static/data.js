// Unpacks the matrices that pages/packing.py packed.
"use strict";

class Matrix {
  constructor(values, [rows, columns], digits) {
    Object.assign(this, { values, rows, columns, digits });
  }

  at(row, column) {
    return this.values[row * this.columns + column];
  }

  row(row) {
    return Array.from(this.values.subarray(row * this.columns, (row + 1) * this.columns));
  }
}

async function inflated(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpacked({ packed, shape, digits, gaps }) {
  const planes = await inflated(packed);
  const count = shape[0] * shape[1];
  const width = count ? planes.length / count : 0;
  const values = new Float64Array(count);
  const scale = 10 ** digits;
  let sum = 0;
  for (let i = 0; i < count && width; i++) {
    let code = 0;
    for (let plane = width - 1; plane >= 0; plane--) code = code * 256 + planes[plane * count + i];
    sum += planes[i] & 1 ? -(code + 1) / 2 : code / 2;
    values[i] = sum / scale;
  }
  if (gaps) (await unpacked(gaps)).values.forEach((gap, i) => gap && (values[i] = NaN));
  return new Matrix(values, shape, digits);
}

/** Put a Matrix in place of each packed one within `part`. */
async function unpackAll(part) {
  const jobs = [];
  const visit = (holder) => {
    for (const [key, value] of Object.entries(holder)) {
      if (value === null || typeof value !== "object") continue;
      if (value.packed !== undefined) jobs.push(unpacked(value).then((m) => (holder[key] = m)));
      else if (!Array.isArray(value) || typeof value[0] === "object") visit(value);
    }
  };
  visit(part);
  await Promise.all(jobs);
}
