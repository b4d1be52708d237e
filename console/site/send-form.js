// The form that sends an MT message. Each one costs money and may move a machine, so a second try
// at the same request carries the same idempotency key, and cannot send it twice.

import { call } from "./api.js";
import { fill, h } from "./dom.js";
import { plural } from "./format.js";
import { errorSlot, select } from "./widgets.js";

/** @type {Record<string, string>} By the key that the API takes each under. */
const EXAMPLES = {
  text: "Sent as UTF-8",
  payload: "01 a4 ff",
  command: "JSON, for the customer's plugin to encode",
};

/** @type {[string, string][]} A checkbox could not show that the plugin or the customer decides. */
const YES_OR_NO = [
  ["", "Default"],
  ["true", "Yes"],
  ["false", "No"],
];

/** @param {HTMLSelectElement} option */
const choice = ({ value }) => (value ? value === "true" : undefined);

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
  const [flush, ring, once] = ["Flush", "Ring alert", "At most once"].map((label) =>
    select(label, YES_OR_NO, ""),
  );
  const submit = h("button", { class: "primary" }, "Send");

  function describe() {
    content.placeholder = EXAMPLES[format.value];
    const length =
      format.value === "text"
        ? new TextEncoder().encode(content.value).length
        : plainHexLength(content.value);
    fill(size, length > 0 && format.value !== "command" && plural(length, "byte"));
  }

  /** An option that is left alone is left out, so that the plugin's or customer's choice holds. */
  function requestBody() {
    if (!content.value && !choice(flush) && !choice(ring))
      throw new Error("Write a message, or choose a flush or a ring alert.");
    return {
      imei,
      ...(content.value && {
        [format.value]: format.value === "command" ? parseCommand(content.value) : content.value,
      }),
      priority: Number(priority.value) || undefined,
      expires_in: Number(expiry.value) || undefined,
      flush: choice(flush),
      ring: choice(ring),
      at_most_once: choice(once),
    };
  }

  async function send() {
    const body = requestBody();
    const request = JSON.stringify(body);
    if (request !== attempt.request)
      attempt = { request, key: crypto.getRandomValues(new Uint32Array(4)).join("-") };
    await call("POST", "mt", body, { "Idempotency-Key": attempt.key });
    attempt = { request: "", key: "" };
    content.value = "";
    flush.value = ring.value = "";
    fill(size, "Accepted for sending.");
    sent();
  }

  /** @type {(label: string, control: HTMLElement, effect?: string) => HTMLElement} */
  const field = (label, control, effect) => h("label", { class: "field" }, label, control, effect);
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
      { class: "fields" },
      field("Flush", flush, "First deletes all that waits for the device."),
      field("Ring alert", ring, "Asks it to call in. Takes no message."),
      field("At most once", once, "Is never sent again if in doubt."),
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

/**
 * The number of bytes, or 0 for anything but pairs of digits. The server judges other spellings.
 * @param {string} text
 */
function plainHexLength(text) {
  const words = text.trim().split(/\s+/);
  return words.every((word) => /^([\da-f]{2})+$/i.test(word)) ? words.join("").length / 2 : 0;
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
