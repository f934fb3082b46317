// "Copy as curl".

import { key, urlOf } from "./api.js";
import { byId } from "./dom.js";

const LONGEST_ARGUMENT = 100_000; // Linux allows 128 KiB

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function command(path, body) {
  const json = JSON.stringify(body);
  const lines = [`curl ${quoted(urlOf(path))}`, "-H 'Content-Type: application/json'"];
  if (key.get()) lines.push('-H "Authorization: Bearer $ROMSIEVE_API_KEY"');
  lines.push(
    json.length < LONGEST_ARGUMENT ? `-d ${quoted(json)}` : `--data-binary @- <<'END'\n${json}\nEND`,
  );
  return lines.join(" \\\n  ");
}

// The text is shown as well, since a page on plain HTTP may not write to the clipboard.
export async function copyAsCurl(path, body) {
  const text = byId("curl-text");
  text.value = command(path, body);
  byId("curl").showModal();
  text.select();
  text.scrollTop = 0;
  const isCopied = await navigator.clipboard?.writeText(text.value).then(
    () => true,
    () => false,
  );
  byId("curl-state").textContent = isCopied ? "Copied to the clipboard." : "Press Ctrl+C or ⌘C to copy it.";
}
