// Decodes the thermometer described in README.md.

/** @import { Decoded, Encoded, Message, Position, Problem } from "burstline:plugin/types@1.0.0" */

const REPORT_SIZE = 14;
const SET_INTERVAL = 0x01;
// A device that is silent for this many seconds starts counting again.
const STATE_LIFETIME = 7 * 24 * 3600;

let offset = 0;

/**
 * Throw this to return an error: a string from `configure`, a problem from the others.
 * @param {Problem | string} payload
 * @returns {Error}
 */
function failure(payload) {
  return Object.assign(new Error("the plugin refused its input"), { payload });
}

/**
 * Takes the customer's settings.
 * @param {string} settings
 * @returns {void}
 */
function configure(settings) {
  const { offset: given = 0, ...others } = JSON.parse(settings);
  if (typeof given !== "number" || Object.keys(others).length > 0) {
    throw failure("the one setting is offset, a number");
  }
  offset = given;
}

/**
 * Decodes one session.
 * @param {Message} message
 * @returns {Decoded}
 */
function decode({ payload, state }) {
  /** @type {Decoded} */
  const decoded = { records: [], mt: [], state: { tag: "keep" }, warnings: [] };
  // A mailbox check or a failed session has no payload.
  if (payload.length === 0) {
    return decoded;
  }
  if (payload.length < REPORT_SIZE) {
    throw failure({ code: "truncated", message: `a report has ${REPORT_SIZE} bytes` });
  }

  const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
  const time = BigInt(view.getUint32(0)) * 1000n;
  const latitude = view.getInt32(4) / 1e7;
  const longitude = view.getInt32(8) / 1e7;
  const celsius = view.getInt16(12) / 10 + offset;

  /** @type {Position | undefined} */
  let position;
  if (Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180) {
    position = { latitude, longitude };
  } else {
    decoded.warnings.push({ code: "bad_position", message: "no such place" });
  }

  const count = (state ? Number(new TextDecoder().decode(state)) : 0) + 1;
  const value = new TextEncoder().encode(String(count));
  decoded.state = { tag: "set", val: { value, lifetimeSeconds: STATE_LIFETIME } };

  const data = JSON.stringify({ celsius, count });
  decoded.records.push({ kind: "reading", time, position, data });
  return decoded;
}

/**
 * Turns a command into a message for the device.
 * @param {string} _imei
 * @param {string} command
 * @returns {Encoded}
 */
function encode(_imei, command) {
  const minutes = JSON.parse(command)?.interval_minutes;
  if (!Number.isInteger(minutes) || minutes < 1 || minutes > 0xffff) {
    throw failure({ code: "bad_command", message: "give interval_minutes, 1 to 65535" });
  }
  const payload = Uint8Array.of(SET_INTERVAL, minutes >> 8, minutes & 0xff);
  return { mt: { payload, flush: false, ring: false }, state: { tag: "keep" } };
}

/**
 * Makes any other exception an error too. Left alone, it would crash and lose its message.
 * @template {unknown[]} Arguments
 * @template Result
 * @param {(...values: Arguments) => Result} call
 * @param {(message: string) => Problem | string} describe
 * @returns {(...values: Arguments) => Result}
 */
function catching(call, describe = (message) => ({ code: "exception", message })) {
  return (...values) => {
    try {
      return call(...values);
    } catch (error) {
      if (error instanceof Error && "payload" in error) {
        throw error;
      }
      const stack = error instanceof Error ? error.stack : "";
      throw failure(describe(`${error}\n${stack}`.trim()));
    }
  };
}

export const codec = {
  configure: catching(configure, (message) => message),
  decode: catching(decode),
  encode: catching(encode),
};
