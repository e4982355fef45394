import type { ClientUnaryCall } from '@grpc/grpc-js';
import { MasterClient, type MasterService } from '../../proto/generated/master.js';
import { callUnary, createRpcClient, RefusedError, UnavailableError, type UnaryMethod } from '../rpc/rpc-client.js';

type Method = keyof MasterService;
type RequestOf<M extends Method> = ReturnType<MasterService[M]['requestDeserialize']>;
type ResponseOf<M extends Method> = ReturnType<MasterService[M]['responseDeserialize']>;

const CALL_TIMEOUT_MS = 10_000;

/** Calls whichever of the masters answers, starting with the one that answered last. */
export class MasterConnection {
  /** The address of the master that answered last. */
  current: string | undefined;
  private readonly clients = new Map<string, MasterClient>();
  private readonly calls = new Set<ClientUnaryCall>();
  private isClosed = false;

  constructor(
    private readonly masters: () => readonly string[],
    private readonly secret: string,
    private readonly timeoutMs = CALL_TIMEOUT_MS,
  ) {}

  /** Tries each master once. Rejects with UnavailableError when none gives a verdict. */
  async call<M extends Method>(method: M, request: RequestOf<M>, timeoutMs = this.timeoutMs): Promise<ResponseOf<M>> {
    const addresses = this.masters().toSorted((a, b) => Number(b === this.current) - Number(a === this.current));
    const failures: string[] = [];
    const startMs = performance.now();
    for (const address of addresses) {
      try {
        const response = await this.callAt(address, method, request, timeoutMs);
        this.current = address;
        return response;
      } catch (error) {
        if (error instanceof RefusedError) throw new RefusedError(`the master at ${address} refuses: ${error.message}`);
        if (!(error instanceof UnavailableError)) throw error;
        failures.push(`master ${address}: ${error.message}`);
      }
    }
    throw new UnavailableError(failures.join('; ') || 'no master is known', { silentMs: performance.now() - startMs });
  }

  /** Ends the calls in flight too. */
  close(): void {
    this.isClosed = true;
    for (const call of this.calls) call.cancel();
    for (const client of this.clients.values()) client.close();
  }

  private callAt<M extends Method>(
    address: string,
    method: M,
    request: RequestOf<M>,
    timeoutMs: number,
  ): Promise<ResponseOf<M>> {
    if (this.isClosed) throw new UnavailableError('the connection is closed');
    const client = this.clients.get(address) ?? createRpcClient(MasterClient, address, this.secret);
    this.clients.set(address, client);
    const invoke = client[method].bind(client) as unknown as UnaryMethod<RequestOf<M>, ResponseOf<M>>;
    let call: ClientUnaryCall;
    const start: typeof invoke = (...args) => {
      this.calls.add((call = invoke(...args)));
      return call;
    };
    return callUnary(start, request, timeoutMs).finally(() => this.calls.delete(call));
  }
}
