#!/usr/bin/env node
import { createRequire } from "node:module";
import { basename } from "node:path";
import { Command } from "commander";
import { messageOf } from "../protocol/errors.ts";
import { clientCommands } from "./client/commands.ts";
import { serverCommands } from "./server-commands.ts";
import { workerCommand } from "./worker-command.ts";

const isPlugin = basename(process.argv[1] ?? "") === "kubectl-paddock";
const { version, description } = createRequire(import.meta.url)("../../package.json");

const program = new Command(isPlugin ? "kubectl paddock" : "paddock").description(description).version(version);
program.enablePositionalOptions();
for (const command of [...(isPlugin ? [] : [...serverCommands(), workerCommand()]), ...clientCommands(isPlugin)]) {
  program.addCommand(command.showHelpAfterError(`Run "${program.name()} ${command.name()} --help" for its options.`));
}

try {
  await program.parseAsync();
} catch (error) {
  console.error(`paddock: ${messageOf(error)}`);
  process.exit(1);
}
