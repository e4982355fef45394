import { Postgres } from './postgres-server.js';

export * from './postgres-server.js';

/** Call in a `describe`. Its tests share one server. */
export function usePostgres(): () => Postgres {
  let postgres: Postgres;
  before(async function () {
    this.timeout(120_000);
    postgres = await Postgres.start();
  });
  after(() => postgres?.dispose());
  return () => postgres;
}
