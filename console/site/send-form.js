// The form that sends an MT message. Each one costs money and may move a machine, so a second try
// at the same request carries the same idempotency key, and cannot send it twice.

import { call } from "./api.js";
import { fill, h } from "./dom.js";
import { plural } from "./format.js";
import { errorSlot, muted, select } from "./widgets.js";

/** @type {Record<string, string>} By the key that the API takes each under. */
const EXAMPLES = {
  text: "Sent as UTF-8",
  payload: "01 a4 ff",
  command: "JSON, for the customer's plugin to encode",
};

/**
 * @param {string} imei
 * @param {() => unknown} sent
 */
export function sendForm(imei, sent) {
  let attempt = { request: "", key: "" };
  let busy = false;

  const error = errorSlot();
  const size = h("span", { class: "muted", role: "status" });
  const content = h("textarea", {
    rows: 3,
    spellcheck: "false",
    autocapitalize: "off",
    "aria-label": "Message",
    input: describe,
  });
  const format = select(
    "Format",
    [
      ["text", "Text"],
      ["payload", "Hex"],
      ["command", "Command"],
    ],
    "text",
    describe,
  );
  const priority = select(
    "Priority",
    [
      ["", "Default"],
      ["1", "1 (highest)"],
      ["2", "2"],
      ["3", "3"],
      ["4", "4"],
      ["5", "5 (lowest)"],
    ],
    "",
  );
  const expiry = select(
    "Expires",
    [
      ["", "Default"],
      ["600", "In 10 minutes"],
      ["3600", "In an hour"],
      ["86400", "In a day"],
    ],
    "",
  );
  const [flush, ring, once] = [1, 2, 3].map(() => h("input", { type: "checkbox" }));
  const submit = h("button", { class: "primary" }, "Send");

  function describe() {
    content.placeholder = EXAMPLES[format.value];
    const length =
      format.value === "text"
        ? new TextEncoder().encode(content.value).length
        : content.value.replace(/0x|[^\da-f]/gi, "").length >> 1;
    fill(size, length > 0 && format.value !== "command" && plural(length, "byte"));
  }

  /** An option that is left alone is left out, so that the plugin's or customer's choice holds. */
  function wish() {
    if (!content.value && !flush.checked && !ring.checked)
      throw new Error("Write a message, or choose a flush or a ring alert.");
    return {
      imei,
      ...(content.value && {
        [format.value]: format.value === "command" ? parseCommand(content.value) : content.value,
      }),
      priority: Number(priority.value) || undefined,
      expires_in: Number(expiry.value) || undefined,
      flush: flush.checked || undefined,
      ring: ring.checked || undefined,
      at_most_once: once.checked || undefined,
    };
  }

  async function send() {
    const body = wish();
    const request = JSON.stringify(body);
    if (request !== attempt.request)
      attempt = { request, key: crypto.getRandomValues(new Uint32Array(4)).join("-") };
    await call("POST", "mt", body, { "Idempotency-Key": attempt.key });
    attempt = { request: "", key: "" };
    content.value = "";
    flush.checked = ring.checked = false;
    fill(size, "Accepted for sending.");
    sent();
  }

  /** @type {(label: string, control: HTMLElement) => HTMLElement} */
  const field = (label, control) => h("label", { class: "field" }, label, control);
  /** @type {(box: HTMLElement, label: string, effect: string) => HTMLElement} */
  const check = (box, label, effect) =>
    h("label", { class: "check" }, box, h("span", {}, label, " ", muted(effect)));
  const form = h(
    "form",
    { class: "send" },
    h(
      "div",
      { class: "fields" },
      field("Format", format),
      field("Priority", priority),
      field("Expires", expiry),
    ),
    content,
    h(
      "div",
      {},
      check(flush, "Flush", "first deletes all that the gateway holds for it"),
      check(ring, "Ring alert", "asks it to call in; takes no message"),
      check(once, "At most once", "is never sent again if in doubt"),
    ),
    error.element,
    h("div", { class: "tools" }, submit, size),
  );
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    submit.ariaDisabled = String((busy = true));
    error.report(null);
    await send().catch(error.report);
    submit.ariaDisabled = String((busy = false));
  });
  describe();
  return form;
}

/** @param {string} text */
function parseCommand(text) {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new Error(
      `A command is JSON, such as {"interval": 30}. ${/** @type {Error} */ (cause).message}`,
      { cause },
    );
  }
}
