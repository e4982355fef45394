import { pino, type Level, type Logger } from 'pino';
import pretty from 'pino-pretty';

export type { Logger };

/** Logs to stderr: readable lines on a terminal, JSON lines elsewhere. */
export function createLogger(level: Level | 'silent' = 'info'): Logger {
  const destination = process.stderr.isTTY
    ? pretty({ destination: 2, sync: true, singleLine: true, translateTime: 'SYS:HH:MM:ss' })
    : pino.destination({ dest: 2, sync: true });
  return pino({ level, base: undefined }, destination);
}
