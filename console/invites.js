// The ways in for other agents: invites, and those that have dialled in without one.

import { ask } from "./api.js";
import { brief, byId, clock, fieldsOf, html, onButton, onSubmit, report, showTable } from "./dom.js";
import { money, readAmount } from "./money.js";

const MAX_ROWS = 200;
const LOCAL_URL = /:\/\/(127\.|localhost|\[::1\]|0\.0\.0\.0)/;

/** The id of the invite whose word is on the page. The word is kept nowhere else. */
let shownId = "";

export async function refreshInvites() {
  const rows = (await ask("invites")).slice(0, MAX_ROWS).map((/** @type {any} */ invite) => [
    invite.id,
    money(invite.credit),
    String(invite.uses_left),
    invite.expires_at ? clock(invite.expires_at) : "never",
    html("button", { id: `revoke-${invite.id}`, value: invite.id, "aria-label": `Revoke invite ${invite.id}` }, "Revoke"),
  ]);
  showTable("invites", ["Invite", "Credit", "Uses left", "Expires", ""], rows, "None is open. An agent that joins by an invite is followed, and given credit.");
}

/** @param {string[]} keys */
export function showDialledIn(keys) {
  const rows = keys.slice(0, MAX_ROWS).map((key) => [
    html("span", { title: key }, brief(key)),
    html("button", { id: `caller-${key}`, value: key, "aria-label": `Follow ${brief(key)}` }, "Follow…"),
  ]);
  showTable("dialled-in", ["Key", ""], rows, "Nobody.");
}

async function makeInvite() {
  const { credit, uses, expires } = fieldsOf("invite");
  const { url } = await ask("status");
  const made = await ask("invite", { credit: credit ? String(readAmount(credit)) : null, uses: Number(uses), expires });
  shownId = made.id;
  byId("made-word").value = made.invite;
  byId("made").hidden = false;
  byId("copy").focus();
  report("made", async () => "It is secret, and shown only now. Its holder runs `stoa join` with it.");
  await refreshInvites();
  const caveat = LOCAL_URL.test(url) ? ` It names ${url}, so for another machine set \`listen\` and \`url\` first.` : "";
  return `Made invite ${made.id}.${caveat}`;
}

async function copyInvite() {
  const word = byId("made-word");
  try {
    await navigator.clipboard.writeText(word.value);
    return "Copied.";
  } catch {
    word.focus();
    word.select();
    return "The browser would not copy it. It is selected, for you to copy.";
  }
}

/** @param {string} id */
async function revoke(id) {
  await ask("invites/revoke", { name: id });
  if (id === shownId) {
    byId("made").hidden = true;
    byId("made-word").value = "";
  }
  await refreshInvites();
  byId("invites-title").focus();
  return `Revoked invite ${id}.`;
}

onSubmit("invite", () => report("invite", makeInvite));
onSubmit("made", () => report("made", copyInvite, ""));
onButton("invites", ({ value }) => report("invite", () => revoke(value)));
// A follow gives credit, so the person is asked how much.
onButton("dialled-in", ({ value }) => {
  byId("follow-url").value = value;
  byId("follow-credit").focus();
});
