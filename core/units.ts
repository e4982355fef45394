export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export const SIZE_PREFIXES = ['', 'K', 'M', 'G', 'T', 'P'];

export function formatSize(bytes: number): string {
  const power = Math.max(
    0,
    SIZE_PREFIXES.findLastIndex((_, index) => bytes >= 1024 ** index),
  );
  return power === 0 ? `${bytes} B` : `${Number((bytes / 1024 ** power).toFixed(1))} ${SIZE_PREFIXES[power]}iB`;
}
