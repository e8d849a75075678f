/**
 * A signal that aborts with the first of several. Node 18 has no AbortSignal.any.
 * @param {(AbortSignal | undefined)[]} sources
 */
export function anyOf(...sources) {
  const controller = new AbortController();
  const follow = () => controller.abort(sources.find((source) => source?.aborted)?.reason);
  for (const source of sources) source?.addEventListener("abort", follow);
  if (sources.some((source) => source?.aborted)) follow();
  return { controller, unlink: () => sources.forEach((source) => source?.removeEventListener("abort", follow)) };
}
