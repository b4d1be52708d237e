// Asks for a token.

import { h } from "./dom.js";
import { brand } from "./frame.js";
import { aside, code, notice } from "./widgets.js";

/**
 * @param {(token: string) => void} signIn
 * @param {string} [reason] Why the last token would not do.
 */
export function signInPage(signIn, reason) {
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const form = h(
    "form",
    { class: "card" },
    brand(),
    h("h1", {}, "Sign in"),
    reason && h("div", { role: "alert" }, notice("bad", reason)),
    // A password manager files the token under this name.
    h("input", { hidden: true, autocomplete: "username", value: "burstline" }),
    h("label", { class: "field" }, "API token", token),
    h("button", { class: "primary" }, "Sign in"),
    aside(
      "The operator's token is ",
      code("http.token"),
      " in the config, or else the file ",
      code("token"),
      " in the data directory. This tab keeps it until you close it.",
    ),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    signIn(token.value);
  });
  return h("main", { class: "gate" }, form);
}
