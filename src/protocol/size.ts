const UNITS = { Ti: 2 ** 40, Gi: 2 ** 30, Mi: 2 ** 20, Ki: 2 ** 10, T: 1e12, G: 1e9, M: 1e6, k: 1e3 } as const;

/** Bytes in a size written as Kubernetes writes it: `500Mi`, `5G` or plain digits. */
export function parseSize(text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)(?:([KMGT]i|[kMGT])B?)?$/.exec(text) ?? [];
  const bytes = Math.round(Number(amount) * (unit ? UNITS[unit as keyof typeof UNITS] : 1));
  if (!(bytes >= 1)) throw new RangeError(`"${text}" is not a size: write a number and a unit, such as 500Mi`);
  return bytes;
}

export function formatSize(bytes: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, size]) => bytes >= size && bytes % size === 0) ?? [];
  return size ? `${bytes / size} ${unit}B` : `${bytes} bytes`;
}
