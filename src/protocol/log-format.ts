import { type LoggerOptions, stdTimeFunctions } from "pino";

/** Gateways, controllers and workers log alike, so that one query finds a call in all of them. */
export const LOG_FORMAT: LoggerOptions = {
  base: undefined,
  timestamp: stdTimeFunctions.isoTime,
  formatters: { level: (level) => ({ level }) },
};
