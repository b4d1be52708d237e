// Keeps a part of the page fresh at little cost to the server: nothing is asked while the tab is
// hidden, the next request waits for the last one, and a slow answer is asked for less often.

/** The pause after a request is at least this many times as long as the request took. */
const REST = 20;
const LONGEST_PAUSE_MS = 30_000;

/**
 * @template T
 * @typedef {object} Job
 * @property {AbortSignal} signal Ends it.
 * @property {number} [every] Milliseconds between loads. Without it, only `refresh` loads again.
 * @property {() => Promise<T>} load
 * @property {(value: T) => void} show
 * @property {(error: unknown) => void} report Given `null` after a success.
 */

/**
 * Loads now and then again and again. Returns `refresh`, which loads at once and disowns any
 * request under way, so that a stale answer is never shown.
 * @template T
 * @param {Job<T>} job
 */
export function poll({ signal, every, load, show, report }) {
  let [timer, latest, due] = [0, 0, false];

  async function refresh() {
    clearTimeout(timer);
    due = document.hidden;
    if (due || signal.aborted) return;
    const [turn, start] = [++latest, performance.now()];
    const isCurrent = () => turn === latest && !signal.aborted;
    try {
      const value = await load();
      if (!isCurrent()) return;
      show(value);
      report(null);
    } catch (error) {
      if (!isCurrent()) return;
      report(error);
    }
    const rest = Math.min(REST * (performance.now() - start), LONGEST_PAUSE_MS);
    if (every) timer = window.setTimeout(refresh, Math.max(every, rest));
  }

  document.addEventListener("visibilitychange", () => due && refresh(), { signal });
  // The caller has its `refresh`, and the page its elements, before the first load.
  queueMicrotask(refresh);
  return refresh;
}
