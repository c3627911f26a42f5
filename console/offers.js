// What this agent sells, and how that goes.

import { ask } from "./api.js";
import { cell, detail, html, showTable, verdict } from "./dom.js";
import { describePrice } from "./money.js";

/** @param {any} offer */
function rowOf(offer) {
  const failure = offer.last_failure ? `Last failure: ${offer.last_failure}` : "";
  const [price, basis] = describePrice(offer.most, offer.pricing);
  return [
    cell(html("b", {}, offer.capability), detail(offer.description), detail(failure, "bad")),
    cell(price, detail(basis)),
    String(offer.sold),
    offer.failed ? verdict(String(offer.failed), false) : "0",
    cell(verdict(offer.down ? "down" : "up", !offer.down), detail(offer.done_by)),
  ];
}

export async function refreshOffers() {
  const rows = (await ask("offers")).map(rowOf);
  showTable("offers", ["Offer", "Price", "Sold", "Failed", "State"], rows, "This agent sells no work yet. The command “stoa offer” adds some.");
}
