// Object lock's documents and headers. The filer enforces it.

import { DAY_MS } from '../../../core/lifecycle.js';
import type { Name } from '../../../core/names.js';
import { LockSettings } from '../../../proto/generated/bucket-rules.js';
import type { Inode, ObjectLock, Retention } from '../../../proto/generated/namespace.js';
import { readDocument } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { S3Error } from '../errors.js';
import type { Access } from '../policy/actions.js';
import { parseIsoTime } from '../request.js';
import { malformed, xmlDocument, type XmlElement } from '../xml.js';
import { isoTime } from './buckets.js';

const MODES = ['GOVERNANCE', 'COMPLIANCE'];
const HOLDS = ['ON', 'OFF'];
const MAX_PERIOD = { Days: 36_500, Years: 100 };
const HEADER = {
  mode: 'x-amz-object-lock-mode',
  until: 'x-amz-object-lock-retain-until-date',
  hold: 'x-amz-object-lock-legal-hold',
};

function retentionOf(mode: string, until: string): Retention {
  const untilMs = parseIsoTime(until, 'The retain-until date');
  if (untilMs <= Date.now()) throw new S3Error('InvalidArgument', 'The retain-until date must be in the future.');
  return { mode, untilMs };
}

function holdText(legalHold: boolean): string {
  return legalHold ? 'ON' : 'OFF';
}

/** What a write's headers ask for the new version. */
export async function lockOfHeaders(call: Call): Promise<ObjectLock | undefined> {
  const { headers } = call.request;
  const [mode, until, hold] = [headers.get(HEADER.mode), headers.get(HEADER.until), headers.get(HEADER.hold)];
  if ((mode ?? until ?? hold) === undefined) return undefined;
  if ((mode ?? until) !== undefined && !(mode && until && MODES.includes(mode))) {
    throw new S3Error(
      'InvalidArgument',
      `${HEADER.mode}, which is ${MODES.join(' or ')}, and ${HEADER.until} go together.`,
    );
  }
  if (hold !== undefined && !HOLDS.includes(hold)) throw new S3Error('InvalidArgument', `${HEADER.hold} is ON or OFF.`);
  const retention = mode && until ? retentionOf(mode, until) : undefined;
  if (retention) await call.require([{ ...call.access('s3:PutObjectRetention'), isNew: true }]);
  if (hold) await call.require([{ ...call.access('s3:PutObjectLegalHold'), isNew: true }]);
  return { retention, legalHold: hold === undefined ? undefined : hold === 'ON', sparesFile: false };
}

/** For those who may know. */
export function lockHeaders(call: Call, { version }: Inode): Record<string, string> | undefined {
  if (!version?.lock) return undefined;
  const { retention, legalHold } = version.lock;
  const headers: Record<string, string> = {};
  if (retention && call.allows(call.access('s3:GetObjectRetention'))) {
    headers[HEADER.mode] = retention.mode;
    headers[HEADER.until] = isoTime(retention.untilMs);
  }
  if (legalHold !== undefined && call.allows(call.access('s3:GetObjectLegalHold'))) {
    headers[HEADER.hold] = holdText(legalHold);
  }
  return headers;
}

/** Tools ask for it whether they need it or not, so whoever may not have it only goes without. */
export async function bypassesGovernance(call: Call, keys: readonly Name[]): Promise<boolean> {
  const { bucket, headers } = call.request;
  if (headers.get('x-amz-bypass-governance-retention')?.toLowerCase() !== 'true') return false;
  const accesses = keys.map((key): Access => ({ action: 's3:BypassGovernanceRetention', bucket, key }));
  await call.latestSettings();
  if (!accesses.every((access) => call.allows(access))) return false;
  await call.require(accesses);
  return true;
}

function periodIn(retention: XmlElement, unit: keyof typeof MAX_PERIOD): number {
  const count = retention.optional(unit)?.signedInteger();
  if (count !== undefined && (count < 1 || count > MAX_PERIOD[unit])) {
    throw new S3Error('InvalidRetentionPeriod', `${unit} must be from 1 to ${MAX_PERIOD[unit]}.`);
  }
  return count ?? 0;
}

function defaultsOf(retention: XmlElement): LockSettings {
  const mode = retention
    .only('Mode', 'Days', 'Years')
    .required('Mode')
    .oneOf(...MODES);
  if (retention.children.length !== 2) throw malformed('DefaultRetention has either Days or Years.');
  return { mode, days: periodIn(retention, 'Days'), years: periodIn(retention, 'Years') };
}

export async function putLockConfiguration(call: Call): Promise<Answer> {
  const document = (await readDocument(call, 'ObjectLockConfiguration')).only('ObjectLockEnabled', 'Rule');
  document.required('ObjectLockEnabled').oneOf('Enabled');
  const retention = document.optional('Rule')?.only('DefaultRetention').required('DefaultRetention');
  const value = retention ? defaultsOf(retention) : LockSettings.create();
  await call.filer('updateBucket', { setting: { $case: 'lock', value } });
  return {};
}

export async function getLockConfiguration(call: Call): Promise<Answer> {
  const lock = (await call.latestSettings())?.lock;
  if (!lock) throw new S3Error('ObjectLockConfigurationNotFoundError', 'The bucket has no Object Lock configuration.');
  const DefaultRetention = { Mode: lock.mode, Days: lock.days || undefined, Years: lock.years || undefined };
  const Rule = lock.mode ? { DefaultRetention } : undefined;
  return { xml: xmlDocument('ObjectLockConfiguration', { ObjectLockEnabled: 'Enabled', Rule }) };
}

async function lockOfObject(call: Call): Promise<ObjectLock | undefined> {
  const { version } = await call.filer('getObject', {});
  if (!call.bucket?.settings?.lock) throw new S3Error('InvalidRequest', 'The bucket has no Object Lock configuration.');
  return version?.lock;
}

export async function getRetention(call: Call): Promise<Answer> {
  const retention = (await lockOfObject(call))?.retention;
  if (!retention) throw new S3Error('NoSuchObjectLockConfiguration', 'The version has no retention.');
  return { xml: xmlDocument('Retention', { Mode: retention.mode, RetainUntilDate: isoTime(retention.untilMs) }) };
}

/** An empty document lifts the retention. */
export async function putRetention(call: Call): Promise<Answer> {
  const document = (await readDocument(call, 'Retention')).only('Mode', 'RetainUntilDate');
  const value =
    document.children.length === 0
      ? { mode: '', untilMs: 0 }
      : retentionOf(document.required('Mode').oneOf(...MODES), document.required('RetainUntilDate').text);
  const keys = value.mode
    ? {
        's3:object-lock-mode': value.mode,
        's3:object-lock-retain-until-date': isoTime(value.untilMs),
        's3:object-lock-remaining-retention-days': String(Math.ceil((value.untilMs - Date.now()) / DAY_MS)),
      }
    : undefined;
  await call.require([{ ...call.access('s3:PutObjectRetention'), keys }]);
  const bypassGovernance = await bypassesGovernance(call, [call.request.key]);
  await call.filer('setLock', { change: { $case: 'retention', value }, bypassGovernance });
  return {};
}

export async function getLegalHold(call: Call): Promise<Answer> {
  const legalHold = (await lockOfObject(call))?.legalHold;
  if (legalHold === undefined) throw new S3Error('NoSuchObjectLockConfiguration', 'The version has no legal hold.');
  return { xml: xmlDocument('LegalHold', { Status: holdText(legalHold) }) };
}

export async function putLegalHold(call: Call): Promise<Answer> {
  const status = (await readDocument(call, 'LegalHold'))
    .only('Status')
    .required('Status')
    .oneOf(...HOLDS);
  await call.require([{ ...call.access('s3:PutObjectLegalHold'), keys: { 's3:object-lock-legal-hold': status } }]);
  await call.filer('setLock', { change: { $case: 'legalHold', value: status === 'ON' }, bypassGovernance: false });
  return {};
}
