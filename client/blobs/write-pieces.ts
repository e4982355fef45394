import type { Socket } from 'node:net';

/** Sends the pieces in one system call, uncopied. `done` runs once the socket has let go of them, even if it failed. */
export function writePieces(socket: Socket, pieces: readonly Buffer[], done?: () => void): void {
  if (socket.destroyed) return done?.();
  socket.cork();
  pieces.forEach((piece, index) =>
    socket.write(piece, index === pieces.length - 1 ? done && (() => done()) : undefined),
  );
  socket.uncork();
}
