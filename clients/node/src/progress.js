// A job's progress. Handlers often report it in a loop without awaiting it, so one report is under way at a time, and
// the newest of those that come meanwhile follows it.

/** @typedef {{ progress: string, message?: string }} Report */

export class Progress {
  #send;
  /** @type {Promise<unknown>} */
  #underWay = Promise.resolve();
  /** @type {{ report: Report, sent: Promise<void> } | undefined} */
  #next;

  /** @param {(report: Report) => Promise<void>} send */
  constructor(send) {
    this.#send = send;
  }

  /**
   * Resolves once this report or a newer one is stored.
   * @param {Report} report
   */
  record(report) {
    if (this.#next) {
      this.#next.report.progress = report.progress;
      this.#next.report.message = report.message ?? this.#next.report.message;
      return this.#next.sent;
    }
    const sent = this.#underWay.then(() => {
      this.#next = undefined;
      return this.#send(report);
    });
    this.#next = { report, sent };
    this.#underWay = sent.catch(() => {});
    return sent;
  }
}
