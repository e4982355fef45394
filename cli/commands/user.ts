import { Option, type Command } from 'commander';
import { GRANT_HELP } from '../../server/s3/auth/grants.js';
import * as option from '../options.js';
import type * as users from '../s3/users.js';

const EXAMPLES = `An action is ${GRANT_HELP}.
The user "anonymous" has no keys, and stands for requests that are not signed.

Examples:
  sfs user add backup --allow Read:backups,Write:backups,List:backups
  sfs user add anonymous --allow 'Read:site/public/*'`;

function allow(): Option {
  return new Option('--allow <action,...>', 'what the user may do; may be repeated').argParser(
    (text, earlier: string[] = []) => [...earlier, ...text.split(',').filter(Boolean)],
  );
}

function withKeyFlags(command: Command): Command {
  return command
    .option('--access-key <key>', 'take this access key rather than a new one')
    .addOption(option.path('--secret-key-file <file>', 'take the secret key from this file rather than make one'));
}

export function define(command: Command): void {
  command
    .summary("manage S3's users")
    .description("Manage the users of S3. A change takes effect with each gateway's next request.")
    .addHelpText('after', `\n${EXAMPLES}`);
  const subcommand = (usage: string, description: string, work: keyof typeof users.WORK): Command => {
    const usual = `${option.DEFAULT_HOST}:${option.DEFAULT_PORTS.filer}`;
    const one = command.command(usage).description(description);
    return one
      .addOption(
        option.addresses('filer', `the filer to ask (default: the one running in --data-dir, or else ${usual})`),
      )
      .addOption(option.path('--data-dir <dir>', 'the data of a cluster on this machine (default: $XDG_DATA_HOME/sfs)'))
      .addOption(option.secretFile())
      .option('--json', 'print JSON')
      .action(async () => (await import('../s3/users.js')).manageUsers(work, one.args[0] ?? '', one.opts()));
  };
  withKeyFlags(
    subcommand('add <name>', 'add a user, and print its keys', 'add').addOption(allow().makeOptionMandatory()),
  );
  subcommand('list', 'list the users, without their secret keys', 'list');
  subcommand('set <name>', 'replace what a user may do', 'set').addOption(allow().makeOptionMandatory());
  withKeyFlags(subcommand('rotate <name>', "replace a user's keys, and print the new ones", 'rotate'));
  subcommand('remove <name>', 'remove a user', 'remove');
  subcommand('import <file>', "add or replace the users of a JSON file in SeaweedFS's form", 'import');
}
