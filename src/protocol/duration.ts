const UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 } as const;
const PART = /(\d+(?:\.\d+)?)(ms|s|m|h|d)/g;

/** Milliseconds in a duration such as `270s`, `4.5m`, `1h30m` or `30d`. */
export function parseDuration(text: string): number {
  let total = 0;
  const rest = text.replace(PART, (_, amount: string, unit: keyof typeof UNITS) => {
    total += Number(amount) * UNITS[unit];
    return "";
  });
  if (rest !== "" || total < 1 || total > 3650 * UNITS.d) {
    throw new RangeError(`"${text}" is not a duration from 1ms to 3650d: write a number and a unit, such as 270s`);
  }
  return Math.round(total);
}

/** Writes a duration in the largest unit that holds it exactly. */
export function formatDuration(milliseconds: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, size]) => milliseconds % size === 0) ?? ["ms", 1];
  return `${milliseconds / size}${unit}`;
}
