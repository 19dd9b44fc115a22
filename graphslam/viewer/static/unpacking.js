// Reads what packing.py writes.

const ALIGNMENT = 8;
const ARRAYS = {
  int8: Int8Array,
  uint8: Uint8Array,
  int32: Int32Array,
  uint64: BigUint64Array,
  float32: Float32Array,
  float64: Float64Array,
};

export async function unpack(blob) {
  const stream = blob.stream().pipeThrough(new DecompressionStream("gzip"));
  const buffer = await new Response(stream).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const base = Math.ceil((4 + length) / ALIGNMENT) * ALIGNMENT;
  const text = new TextDecoder().decode(new Uint8Array(buffer, 4, length));
  return JSON.parse(text, (_, value) =>
    value?.array ? new ARRAYS[value.array](buffer, base + value.start, value.length) : value,
  );
}

export function fromBase64(text) {
  if (Uint8Array.fromBase64) return new Blob([Uint8Array.fromBase64(text)]);
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = characters.charCodeAt(k);
  return new Blob([bytes]);
}
